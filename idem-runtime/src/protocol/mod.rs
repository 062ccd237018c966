//! Every decision about a record. A function here takes what happened and returns what to do: it
//! has no runtime, store, clock or randomness, and imports only `format`.
//!
//! | File | Decides |
//! |---|---|
//! | [`standing`] | How a record stands. Start here: the others ask it |
//! | [`claim`] | Who gets a key, and how a claim is given back |
//! | [`ownership`] | What an owner may write and start, and what a refused write means |
//! | [`books`] | Which of a request's effects stand, and which may be repeated |
//! | [`age`] | How old a request is, and so which rows are its own |
//! | [`returned`] | What a response says about what happened |
//! | [`ending`] | What that, or a commit, means for its key |
//! | [`reply`] | Which replies are stored, and who gets them |
//! | [`wait`] | When a request that waits looks again |
//! | [`due`] | What becomes of a request that is in the index |
//! | [`give_up`] | What becomes of one that has had its tries |
//! | [`undo`] | When a request is taken back, and which of its undos run |
//! | [`half_done`] | What a request has left standing, and the cure |
//! | [`status`] | What somebody is told who only asks, and how a key is closed |
//! | [`settle`] | What an operator may change |
//!
//! The engine carries these out. So does `tests/model`, in every interleaving of three attempts.

pub(crate) mod age;
pub(crate) mod books;
pub(crate) mod claim;
pub(crate) mod code;
pub(crate) mod due;
pub(crate) mod ending;
pub(crate) mod folded;
mod give_up;
pub(crate) mod half_done;
pub(crate) mod late_claim;
pub(crate) mod ownership;
pub(crate) mod policy;
pub(crate) mod reply;
pub(crate) mod returned;
pub(crate) mod settle;
pub(crate) mod standing;
pub(crate) mod status;
pub(crate) mod undo;
pub(crate) mod wait;
