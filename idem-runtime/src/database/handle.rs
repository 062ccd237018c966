//! What `step_in` takes as its `db`.

use std::ops::Deref;

use super::Database;

/// A [`Database`], or a pointer to one, such as an `Arc`. idem implements it, and there is no need
/// to name it.
// `step_in` takes it as a trait object. A bound would be checked again for the call and for the
// `await`, and so make three errors of one mistake.
#[diagnostic::on_unimplemented(
    message = "`step_in` has no adapter for `{Self}`",
    label = "pass a reference to your database library's pool",
    note = "turn on your library's feature of idem-runtime: `postgres`, `sqlite` or `mysql` for sqlx 0.9, `sqlx08`, `sea-orm`, `deadpool-postgres` or `diesel-async`",
    note = "for any other library, implement `idem_runtime::database::Database`"
)]
pub trait Handle<D, How>: Sync {
    fn database(&self) -> &D;
}

pub enum Itself {}

pub enum Pointer {}

#[diagnostic::do_not_recommend]
impl<D: Database> Handle<D, Itself> for D {
    fn database(&self) -> &D {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<D: Database, P: Deref<Target = D> + Sync> Handle<D, Pointer> for P {
    fn database(&self) -> &D {
        self
    }
}
