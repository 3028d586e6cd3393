//! Parsers for the values of flags.

use std::path::PathBuf;

use fs_mgr::avb::Algorithm;

/// A whole number in decimal, or with `0x`, `0o` or `0b` before it.
pub fn number<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let digits = text.trim().replace('_', "").to_ascii_lowercase();
    let (digits, radix) = match digits.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0o", digits)) => (digits, 8),
        Some(("0b", digits)) => (digits, 2),
        _ => (&digits[..], 10),
    };
    let value = u64::from_str_radix(digits, radix)
        .map_err(|_| format!("'{text}' is not a 64-bit number such as 4096 or 0x1000"))?;
    T::try_from(value).map_err(|_| format!("{value} does not fit {} bits", 8 * size_of::<T>()))
}

pub fn algorithm(name: &str) -> Result<Algorithm, String> {
    Algorithm::from_name(name).ok_or_else(|| {
        let known: Vec<&str> = Algorithm::ALL.iter().map(|algorithm| algorithm.name()).collect();
        format!("expected one of {}", known.join(", "))
    })
}

pub fn salt(text: &str) -> Result<Box<[u8]>, &'static str> {
    fs_mgr::hex::decode(text).map(Vec::into_boxed_slice).ok_or("expected pairs of hex digits")
}

/// `KEY:VALUE`, where the value may hold further colons.
pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once(':').ok_or("expected a colon after the key")?;
    Ok((key.to_owned(), value.to_owned()))
}

/// `PART_NAME:ROLLBACK_SLOT:KEY_PATH`.
#[derive(Clone)]
pub struct Chain {
    pub partition: String,
    pub location: u32,
    pub key: PathBuf,
}

pub fn chain(text: &str) -> Result<Chain, String> {
    let [partition, location, key] = text.splitn(3, ':').collect::<Vec<_>>()[..] else {
        return Err("expected PART_NAME:ROLLBACK_SLOT:KEY_PATH".to_owned());
    };
    Ok(Chain { partition: partition.to_owned(), location: number(location)?, key: key.into() })
}
