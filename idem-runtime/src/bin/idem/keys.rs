//! The encryption keys. They have no flag, which would show them to every user of the machine.

use base64::{Engine, prelude::BASE64_STANDARD};
use idem_runtime::Builder;

/// It holds nothing of the key.
#[derive(Debug, thiserror::Error)]
#[error("key {0} of IDEM_ENCRYPTION_KEYS is not 32 bytes, as 64 hexadecimal digits or in base64")]
pub struct BadKey(usize);

pub struct Keys(Vec<[u8; 32]>);

impl Keys {
    pub fn from_env() -> Result<Self, BadKey> {
        let keys = std::env::var_os("IDEM_ENCRYPTION_KEYS").unwrap_or_default();
        let keys = keys
            .as_encoded_bytes()
            .split(|byte| *byte == b',')
            .map(<[u8]>::trim_ascii);
        let decode = |text: &[u8]| {
            hex::decode(text)
                .ok()
                .or_else(|| BASE64_STANDARD.decode(text).ok())?
                .try_into()
                .ok()
        };
        let keys = (1..).zip(keys).filter(|(_, text)| !text.is_empty());
        keys.map(|(place, text)| decode(text).ok_or(BadKey(place)))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub fn add_to(&self, builder: Builder) -> Builder {
        let Some((first, others)) = self.0.split_first() else {
            return builder;
        };
        others
            .iter()
            .copied()
            .fold(builder.encrypt_with(*first), Builder::also_decrypt_with)
    }
}
