//! Android's DSU key revocation list.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::shown;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RevocationError {
    #[error("the revocation list is not text: {0}")]
    Text(#[from] fstab::text::TextError),
    #[error("the revocation list is not of the form {{\"entries\": [...]}}: {0}")]
    Json(String),
    #[error("the revocation list has public_key '{0}'; expected the 40 hex digits of a SHA-1")]
    Key(String),
    #[error("the revocation list has status '{0}'; the only one defined is REVOKED")]
    Status(String),
}

#[derive(Deserialize)]
struct Document {
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    public_key: String,
    status: String,
    reason: Option<String>,
}

/// Revoked keys by their fingerprints. The default is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RevocationList(BTreeMap<String, String>);

impl RevocationList {
    /// An entry that is not understood is an error: passing over it could let a revoked key through.
    pub fn parse(bytes: &[u8]) -> Result<Self, RevocationError> {
        let document: Document = serde_json::from_str(&fstab::text::decode(bytes)?.text)
            .map_err(|error| RevocationError::Json(shown(&error.to_string())))?;
        let revoked = |entry: Entry| {
            let key = entry.public_key.trim().to_ascii_lowercase();
            if crate::hex::decode(&key).is_none_or(|digest| digest.len() != 20) {
                return Err(RevocationError::Key(shown(&key)));
            }
            if !entry.status.trim().eq_ignore_ascii_case("REVOKED") {
                return Err(RevocationError::Status(shown(&entry.status)));
            }
            Ok((key, shown(entry.reason.as_deref().unwrap_or("no reason is given"))))
        };
        document.entries.into_iter().map(revoked).collect::<Result<_, _>>().map(Self)
    }

    /// Adds another list's keys.
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Why the key with this [`fingerprint`](crate::avb::fingerprint) is revoked; `None` where it is not.
    pub fn reason(&self, fingerprint: &str) -> Option<&str> {
        self.0.get(&fingerprint.to_ascii_lowercase()).map(String::as_str)
    }
}
