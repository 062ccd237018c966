//! Finds the row of one `step_in`.

use crate::{
    database::{Database, error::Fault, table::Table},
    engine::owner::Owner,
    format::{application::Application, record::Unreadable, row::RowId},
};

/// The table of `db`, and the id that the step `name` of `owner`'s request has there.
pub(super) async fn locate<'a, D: Database>(
    owner: &Owner,
    db: &'a D,
    name: &str,
) -> Result<(Table<'a, D>, RowId), Fault> {
    let (engine, record) = (&*owner.engine, owner.record());
    let started = record.decode()?;
    let progress = started.progress().ok_or(Unreadable::Damaged)?;
    let table = engine.tables.open(db, &engine.store, progress.application).await?;
    let id = |application| RowId::derive(owner.id, started.fingerprint, progress.key, application, name);

    // An earlier release may have run this very request, and the store lost its record since.
    if table.has_earlier_rows() && progress.application != Application::Unrecorded {
        let earlier = id(Application::Unrecorded);
        if table.look(earlier, || owner.age()).await?.is_some() {
            return Ok((table, earlier));
        }
    }
    Ok((table, id(progress.application)))
}
