//! The DSU JSON descriptor: a list of packages, and of further descriptors.

use fstab::text::{self, TextError};
use serde_json::{Map, Value};

/// The largest descriptor that is read. Google's list of GSIs has a few KiB.
pub(crate) const MAX_DESCRIPTOR_BYTES: usize = 1 << 20;

/// Android 10, the first release with DSU, was Q and had VNDK 29.
pub(super) const RELEASE_OF_Q: u32 = 10;
pub(super) const VNDK_OF_Q: u32 = 29;

/// Why a file is not a DSU descriptor.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum DescriptorError {
    #[error("it is larger than the limit of {MAX_DESCRIPTOR_BYTES} bytes")]
    TooLarge,
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("it is not JSON: {reason}")]
    Json { reason: String },
    #[error("it must be a JSON object with \"images\" or \"include\"")]
    NoLists,
    #[error("\"{list}\" must be a list of {items}")]
    WrongList { list: &'static str, items: &'static str },
}

/// One descriptor file.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Descriptor {
    /// Further descriptors, as written.
    pub include: Vec<String>,
    /// The packages on offer.
    pub images: Vec<Image>,
}

/// A package on offer, and what it asks of a device.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Image {
    /// The name to show.
    pub name: String,
    /// A line to show below the name.
    pub details: Option<String>,
    /// Where the package is.
    pub uri: Option<String>,
    /// Where the terms of service are, which must be accepted before installing.
    pub tos: Option<String>,
    /// The architecture, as in `ro.product.cpu.abi`.
    pub cpu_abi: Option<String>,
    /// The Android release.
    pub os_version: Option<u32>,
    /// The VNDK versions in the package.
    pub vndk: Option<Vec<u32>>,
    /// The SHA-1 of the signing key's avbpubkey, in lower-case hex.
    pub pubkey: Option<String>,
    /// The security patch level, as YYYY-MM-DD.
    pub spl: Option<String>,
    /// What is wrong with the entry itself. Such an entry fits no device.
    pub faults: Vec<String>,
}

impl Descriptor {
    /// Parses a descriptor. Like Android's loader, it allows comments and trailing commas, and
    /// numbers in quotes.
    pub fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        if bytes.len() > MAX_DESCRIPTOR_BYTES {
            return Err(DescriptorError::TooLarge);
        }
        let json = strict_json(text::decode(bytes)?.text);
        let root: Value = serde_json::from_slice(&json)
            .map_err(|error| DescriptorError::Json { reason: error.to_string() })?;
        if root.get("include").or(root.get("images")).is_none() {
            return Err(DescriptorError::NoLists);
        }
        Ok(Self {
            include: list(&root, "include", "URLs", |item| Some(item.as_str()?.trim().to_owned()))?,
            images: list(&root, "images", "objects", |item| {
                item.as_object().map(Image::from_json)
            })?,
        })
    }
}

fn list<T>(
    root: &Value,
    list: &'static str,
    items: &'static str,
    read: impl Fn(&Value) -> Option<T>,
) -> Result<Vec<T>, DescriptorError> {
    let values = match &root[list] {
        Value::Null => Some(Vec::new()),
        Value::Array(values) => values.iter().filter(|item| !item.is_null()).map(read).collect(),
        _ => None,
    };
    values.ok_or(DescriptorError::WrongList { list, items })
}

/// Reads an entry's fields, and keeps a line for each that is malformed.
struct Fields<'a> {
    entry: &'a Map<String, Value>,
    faults: Vec<String>,
}

impl Fields<'_> {
    fn get<T>(&mut self, key: &str, shape: &str, read: impl Fn(&Value) -> Option<T>) -> Option<T> {
        let blank = |value: &Value| value.as_str().is_some_and(|text| text.trim().is_empty());
        let value = self.entry.get(key).filter(|value| !value.is_null() && !blank(value))?;
        let result = read(value);
        if result.is_none() {
            self.faults.push(format!("its {key} is {value}, which is not {shape}"));
        }
        result
    }

    fn text(&mut self, key: &str) -> Option<String> {
        self.get(key, "text", scalar)
    }
}

impl Image {
    fn from_json(entry: &Map<String, Value>) -> Self {
        let mut fields = Fields { entry, faults: Vec::new() };
        let mut image = Self {
            name: fields.text("name").unwrap_or_else(|| "(no name)".to_owned()),
            details: fields.text("details"),
            uri: fields.text("uri"),
            tos: fields.text("tos"),
            cpu_abi: fields.text("cpu_abi"),
            os_version: fields.get("os_version", "a release such as 14", |value| {
                version(&scalar(value)?, RELEASE_OF_Q)
            }),
            vndk: fields.get("vndk", "a list such as [33, 34]", |value| {
                let items = value.as_array()?.iter().filter(|item| !item.is_null());
                items.map(|item| version(&scalar(item)?, VNDK_OF_Q)).collect()
            }),
            pubkey: fields.get("pubkey", "the SHA-1 of an avbpubkey (40 hex digits)", |value| {
                let digits = value.as_str()?.trim().to_ascii_lowercase();
                let is_sha1 = digits.len() == 40 && digits.chars().all(|c| c.is_ascii_hexdigit());
                is_sha1.then_some(digits)
            }),
            spl: fields
                .get("spl", "a date written YYYY-MM-DD", |value| patch_level(value.as_str()?)),
            faults: fields.faults,
        };
        if image.cpu_abi.is_none() {
            // Android's own guide misspells the key.
            let hint = if entry.contains_key("cpu_api") { " (rename its cpu_api)" } else { "" };
            image.faults.push(format!("it has no cpu_abi{hint}"));
        }
        image
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().to_owned()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// The major number of a version such as `14`, `12L` or `8.1.0`, or of a code name such as `R`.
pub(super) fn version(text: &str, number_of_q: u32) -> Option<u32> {
    match text.bytes().next()?.to_ascii_uppercase() {
        letter @ b'Q'..=b'V' => Some(number_of_q + u32::from(letter - b'Q')),
        // The alphabet started again after VanillaIceCream.
        _ if text.eq_ignore_ascii_case("Baklava") => Some(number_of_q + 6),
        _ => text.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok(),
    }
}

/// A security patch level as YYYY-MM-DD, which orders as text. `None` if it is no such date.
pub fn patch_level(text: &str) -> Option<String> {
    const DAYS: [u16; 12] = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let parts: Vec<u16> =
        text.trim().split('-').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    match parts[..] {
        [year @ 1000..=9999, month @ 1..=12, day @ 1..=31]
            if day <= DAYS[usize::from(month) - 1] =>
        {
            Some(format!("{year}-{month:02}-{day:02}"))
        }
        _ => None,
    }
}

/// Blanks out comments and trailing commas, so that errors keep their line and column.
fn strict_json(text: String) -> Vec<u8> {
    let mut json = text.into_bytes();
    let (mut at, mut in_string, mut last_comma) = (0, false, None);
    while at < json.len() {
        let comment_end: &[u8] = match json[at..] {
            [b'#', ..] | [b'/', b'/', ..] if !in_string => b"\n",
            [b'/', b'*', ..] if !in_string => b"*/",
            _ => b"",
        };
        if !comment_end.is_empty() {
            let rest = &mut json[at..];
            // The star of `/*` cannot also be that of `*/`.
            let mut windows = rest.windows(comment_end.len()).skip(comment_end.len());
            let found = windows.position(|window| window == comment_end);
            let length = found.map_or(rest.len(), |start| start + 2 * comment_end.len());
            rest[..length].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
            at += length;
            continue;
        }
        match (json[at], last_comma) {
            (b'\\', _) if in_string => at += 1,
            (b'"', _) => (in_string, last_comma) = (!in_string, None),
            (byte, _) if in_string || byte.is_ascii_whitespace() => {}
            (b']' | b'}', Some(comma)) => (json[comma], last_comma) = (b' ', None),
            (byte, _) => last_comma = (byte == b',').then_some(at),
        }
        at += 1;
    }
    json
}
