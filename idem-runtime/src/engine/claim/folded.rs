//! Reads the two records that a folded header, such as `abc, abc`, may stand for.

use futures_util::future::try_join;

use crate::{
    engine::{Engine, intent::Intent},
    format::id::RecordId,
    protocol::folded::is_whole_text,
    store::StoreError,
};

impl Engine {
    /// Whether to claim `whole`, the id of the header's whole text, in place of the `single` key
    /// that it repeats.
    pub async fn keeps_whole_text(
        &self,
        whole: RecordId,
        single: &Intent<'_>,
        is_quoted: bool,
    ) -> Result<bool, StoreError> {
        let (under_whole, under_single) =
            try_join(self.store.read(whole), self.store.read(single.id)).await?;
        let [under_whole, under_single] =
            [&under_whole, &under_single].map(|found| Some(&found.as_ref()?.record));
        Ok(is_whole_text(
            is_quoted,
            under_whole,
            under_single,
            &single.request,
        ))
    }
}
