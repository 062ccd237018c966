//! The rows of `idem_steps` with the ids of format 3, and the mark that tells which of them count.
//! libsodium made the ciphertext.

use std::time::Duration;

use super::{STARTED, record};
use crate::format::{
    application::Application::Unrecorded,
    fingerprint::Fingerprint,
    row::{self, ApplicationId, RowId, UnreadableRow},
};

const ORIGIN: &str = "05006964656d08ff0380a0f1c2b134";
const SEALED: &str =
    "02bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb661693102d45b8bfca70e5228c9aef20027db6be28";

fn id(step: &str) -> RowId {
    RowId::derive(
        "ffe476ef14535f54bb1613fc8631ccc6".parse().unwrap(),
        Fingerprint([0xaa; 16]),
        "k-1",
        Unrecorded,
        step,
    )
}

#[test]
fn ids_and_results() {
    assert_eq!(
        hex::encode(id("reserve").as_bytes()),
        "ffe476ef14535f54bb1613fc8631ccc61de64fa202c5a8ae995a9f4e338e2659"
    );
    assert_eq!(
        hex::encode(ApplicationId::derive(Unrecorded, "shop").as_bytes()),
        "d0525ccece49332c655dd5a770cd541f"
    );
    assert_eq!(row::plain(b"7"), b"\x017");
    assert_eq!(row::BARRED, b"\x03");
    assert_eq!(row::json(b"\x017"), Ok(&b"7"[..]));
    assert_eq!(
        row::json(&hex::decode(SEALED).unwrap()),
        Err(UnreadableRow::Sealed)
    );
    assert_eq!(
        [row::json(b""), row::json(b"\x037")],
        [Err(UnreadableRow::Unknown); 2]
    );
}

#[cfg(feature = "encryption")]
#[test]
fn a_sealed_result_opens_only_whole_and_in_its_own_row() {
    let cipher =
        crate::format::record::Cipher::new(std::array::from_fn(|at| u8::try_from(at).unwrap()));
    let sealed = hex::decode(SEALED).unwrap();
    let json = br#""h_1""#;
    assert_eq!(
        cipher.seal_row(id("reserve"), json, [0xbb; 24]).unwrap(),
        sealed
    );
    assert_eq!(cipher.open_row(id("reserve"), &sealed).unwrap(), json);
    assert_eq!(cipher.open_row(id("order"), &sealed), None);
    for at in 0..sealed.len() {
        let mut changed = sealed.clone();
        changed[at] ^= 1;
        assert_eq!(
            [&changed[..], &sealed[..at]].map(|bytes| cipher.open_row(id("reserve"), bytes)),
            [None, None]
        );
    }
}

#[test]
fn the_origin_is_a_mark_after_the_steps() {
    let origin = Duration::from_hours(500_000);
    let marked = record(&format!("{STARTED}{ORIGIN}"));
    let steps = marked.decode().unwrap().progress().unwrap().steps;
    assert_eq!((steps.origin(), steps.iter().count()), (Some(origin), 1));
}

#[test]
fn what_a_row_says_beside_its_result() {
    let plain = row::plain(b"7");
    let read_only = row::read_only(&plain);
    assert_eq!(hex::encode(&read_only), "040137");
    assert_eq!(row::result(&read_only), (&plain[..], false));
    assert_eq!(row::result(&plain), (&plain[..], true));
    assert_eq!([row::BARRED, row::UNDOING], [[3], [5]]);
}
