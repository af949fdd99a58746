//! Encrypts values and binds each to its row.
//!
//! A sealed value is: format (1 byte), key id (4), nonce (12), then AES-256-GCM-SIV text and tag.
//! GCM-SIV keeps random nonces safe however long a key stays in use.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};

use super::error::{Error, Result};
use crate::base::{Secret, fingerprint, random_bytes, text};
use crate::config;

const FORMAT: u8 = 1;

pub type KeyId = [u8; 4];

/// The first key encrypts. All of them decrypt.
pub struct Keyring(Vec<(KeyId, LessSafeKey)>);

impl Keyring {
    pub fn parse(content: &Secret) -> Result<Self> {
        let unusable = |why: String| Error::in_settings(format!("store.key {why}"));
        let keys = config::Store::parse_keys(content.expose()).map_err(unusable)?;
        let one = |bytes: &[u8; 32]| {
            let id = (fingerprint([b"store key".as_slice(), bytes]) as u32).to_be_bytes();
            let key = UnboundKey::new(&AES_256_GCM_SIV, bytes)
                .map_err(|_| unusable("is not a valid key".into()))?;
            Ok((id, LessSafeKey::new(key)))
        };
        keys.iter().map(one).collect::<Result<_>>().map(Self)
    }

    /// The ids of the keys, the encrypting one first.
    pub fn ids(&self) -> Vec<String> {
        self.0.iter().map(|(id, _)| text::hex(id)).collect()
    }

    pub fn first_id(&self) -> String {
        text::hex(&self.0[0].0)
    }

    pub fn first_id_bytes(&self) -> Vec<u8> {
        self.0[0].0.to_vec()
    }

    /// `place` names the row and column. The value opens nowhere else.
    pub fn seal(&self, place: &str, plain: &[u8]) -> Vec<u8> {
        let (id, key) = &self.0[0];
        let nonce = random_bytes::<12>();
        let mut body = plain.to_vec();
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(place), &mut body)
            .expect("a value is far below the cipher's size limit");
        [&[FORMAT][..], id, &nonce, &body].concat()
    }

    pub fn open(&self, place: &str, sealed: &[u8]) -> Result<Vec<u8>> {
        let damaged = || Error::Damaged(format!("the encrypted value at {place} does not verify"));
        let (id, rest) =
            sealed.strip_prefix(&[FORMAT]).and_then(<[u8]>::split_first_chunk::<4>).ok_or_else(damaged)?;
        let (nonce, body) = rest.split_first_chunk::<12>().ok_or_else(damaged)?;
        let (_, key) =
            self.0.iter().find(|(known, _)| known == id).ok_or_else(|| Error::WrongKey(text::hex(id)))?;
        let mut body = body.to_vec();
        let plain = key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(place), &mut body);
        let length = plain.map_err(|_| damaged())?.len();
        body.truncate(length);
        Ok(body)
    }

    pub fn open_secret(&self, place: &str, sealed: &[u8]) -> Result<Secret> {
        let text = String::from_utf8(self.open(place, sealed)?);
        text.map(Secret::new).map_err(|_| Error::Damaged(format!("the value at {place} is not text")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(keys: &[&str]) -> Keyring {
        Keyring::parse(&Secret::new(keys.join("\n"))).unwrap()
    }

    #[test]
    fn a_value_opens_only_in_its_own_row_with_its_own_key() {
        let (old, new) = (config::Store::generate_key(), config::Store::generate_key());
        let sealed = ring(&[&old]).seal("grant/a", b"token");
        assert_eq!(ring(&[&new, &old]).open("grant/a", &sealed).unwrap(), b"token");
        assert!(matches!(ring(&[&old]).open("grant/b", &sealed), Err(Error::Damaged(_))));
        assert!(matches!(ring(&[&new]).open("grant/a", &sealed), Err(Error::WrongKey(_))));
        for cut in 0..sealed.len() {
            assert!(ring(&[&old]).open("grant/a", &sealed[..cut]).is_err());
        }
    }
}
