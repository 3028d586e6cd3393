//! RSA keys, read from the files that people keep them in.

mod encoding;
mod test_keys;

use std::fmt;
use std::path::Path;

use fs_mgr::avb::{self, HashKind};
use rsa::BoxedUint;
use sha2::{Sha256, Sha512};

use crate::error::{Error, Result};
use crate::input::read_file;

pub use test_keys::TestKey;

/// The largest key file. A private key of 8192 bits has 6 KiB; a bundle of certificates has more.
const MAX_KEY_FILE: usize = 1 << 20;

/// Why bytes are no usable key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum KeyError {
    #[error("it is not an RSA key or an X.509 certificate (PEM or DER), nor an avbpubkey")]
    Unrecognised,
    #[error(
        "the key is encrypted; decrypt it with `openssl pkey -in KEY -out plain.pem`, or sign through a signing helper"
    )]
    Encrypted,
    #[error("it is a key of type {kind}, and AVB needs plain RSA in PKCS#1 or PKCS#8")]
    NotRsa { kind: String },
    #[error("the key has {bits} bits, and AVB needs 2048, 4096 or 8192")]
    Size { bits: usize },
    #[error("the key's public exponent is not 65537, the only one that AVB has")]
    Exponent,
    #[error("the key is damaged: {reason}")]
    Damaged { reason: String },
    #[error("it is a public key, and signing needs the private one")]
    NotPrivate,
}

/// A key that signatures are checked with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey {
    encoded: Vec<u8>,
    bits: usize,
}

/// A key that signs.
#[derive(Clone)]
pub struct PrivateKey {
    secret: rsa::PrivateKey,
    public: PublicKey,
}

impl PublicKey {
    /// Reads a file as [`PublicKey::parse`] does.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        load(path.as_ref(), Self::parse)
    }

    /// Takes an avbpubkey, or in PEM or DER a public key, a private key or an X.509 certificate.
    pub fn parse(bytes: &[u8]) -> Result<Self, KeyError> {
        match avb::PublicKey::parse(bytes) {
            Ok(key) => Self::from_modulus(key.modulus).and_then(|key| {
                let reason = "the avbpubkey's numbers do not agree with one another".to_owned();
                if key.encoded == bytes { Ok(key) } else { Err(KeyError::Damaged { reason }) }
            }),
            Err(_) => Self::from_modulus(encoding::decode(bytes)?.modulus),
        }
    }

    /// The content of an `.avbpubkey` file.
    pub fn avb_bytes(&self) -> &[u8] {
        &self.encoded
    }

    /// 2048, 4096 or 8192.
    pub fn bits(&self) -> usize {
        self.bits
    }

    /// The SHA-1 of [`PublicKey::avb_bytes`] in hex, by which logs and DSU descriptors name a key.
    pub fn fingerprint(&self) -> String {
        avb::fingerprint(&self.encoded)
    }

    /// Adds the two numbers that spare a bootloader the set-up of Montgomery multiplication.
    fn from_modulus(modulus: Vec<u8>) -> Result<Self, KeyError> {
        let bits = modulus.len() * 8;
        let low = modulus.last_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes));
        let n = BoxedUint::from_be_slice_vartime(&modulus).to_nz().into_option();
        let Some(n) = n.filter(|_| low % 2 == 1 && modulus[0] >= 0x80) else {
            return Err(KeyError::Damaged {
                reason: "its modulus is even or too short".to_owned(),
            });
        };
        // Newton's iteration: an odd number is its own inverse to 3 bits, and each step doubles them.
        let inverse =
            (0..4).fold(low, |x, _| x.wrapping_mul(2u32.wrapping_sub(low.wrapping_mul(x))));
        let one = BoxedUint::one_with_precision(n.bits_precision());
        let rr = (0..2 * bits).fold(one, |power, _| power.double_mod(&n)).to_be_bytes().into_vec();
        Ok(Self {
            encoded: avb::PublicKey { modulus, n0inv: inverse.wrapping_neg(), rr }.encode(),
            bits,
        })
    }
}

impl PrivateKey {
    /// Reads a file as [`PrivateKey::parse`] does.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        load(path.as_ref(), Self::parse)
    }

    /// Takes PKCS#1 or PKCS#8, in PEM or DER, unencrypted.
    pub fn parse(bytes: &[u8]) -> Result<Self, KeyError> {
        if avb::PublicKey::parse(bytes).is_ok() {
            return Err(KeyError::NotPrivate);
        }
        let key = encoding::decode(bytes)?;
        let secret = key.private.ok_or(KeyError::NotPrivate)?;
        Ok(Self { secret, public: PublicKey::from_modulus(key.modulus)? })
    }

    /// The public half.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    pub(crate) fn sign(&self, hash: HashKind, digest: &[u8]) -> Result<Vec<u8>> {
        let signature = match hash {
            HashKind::Sha512 => self.secret.pkcs1v15_sign_prehash::<Sha512>(digest),
            _ => self.secret.pkcs1v15_sign_prehash::<Sha256>(digest),
        };
        signature.map_err(|error| Error::Signing { reason: error.to_string() })
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "PrivateKey({})", self.public.fingerprint())
    }
}

fn load<K>(path: &Path, parse: fn(&[u8]) -> Result<K, KeyError>) -> Result<K> {
    parse(&read_file(path, MAX_KEY_FILE)?)
        .map_err(|source| Error::Key { path: path.to_owned(), source })
}
