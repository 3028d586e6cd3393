//! The one place where text that people edit is decoded, however their editor saved it.

use std::fmt::Write;

/// The largest text file that is decoded. A distribution's `modules.alias` has about 2 MiB.
pub const MAX_TEXT_BYTES: usize = 16 << 20;

/// Why bytes are not text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum TextError {
    #[error("the file has {found} bytes; the limit for text is {MAX_TEXT_BYTES}")]
    TooLarge { found: usize },
    #[error("line {line} holds a NUL byte: this is a binary file, not text")]
    Binary { line: usize },
    #[error("the file starts as {encoding} but is cut short or damaged; save it as UTF-8")]
    Damaged { encoding: &'static str },
}

/// A way of saving a file that is undone here, and that AOSP's own parsers take literally.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quirk {
    /// A byte-order mark.
    ByteOrderMark,
    /// UTF-16 or UTF-32.
    WideEncoding,
    /// Windows or classic Mac line ends.
    CarriageReturn,
    /// A no-break, zero-width or other Unicode space.
    UnusualSpace,
}

/// Text with `\n` line ends and plain spaces.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decoded {
    /// The clean text.
    pub text: String,
    /// Each quirk that was undone, with the line and column where it first stood outside a comment.
    pub quirks: Vec<(Quirk, usize, usize)>,
}

/// Decodes UTF-8, UTF-16, UTF-32 or Latin-1, and cleans line ends and spaces.
pub fn decode(bytes: &[u8]) -> Result<Decoded, TextError> {
    if bytes.len() > MAX_TEXT_BYTES {
        return Err(TextError::TooLarge { found: bytes.len() });
    }
    let plain = |byte: &u8| matches!(byte, b' '..=b'~' | b'\n' | b'\t');
    if let (true, Ok(text)) = (bytes.iter().all(plain), str::from_utf8(bytes)) {
        return Ok(Decoded { text: text.to_owned(), quirks: Vec::new() });
    }
    match decode_wide(bytes)? {
        Some(text) => clean(text.trim_start_matches('\u{feff}'), vec![(Quirk::WideEncoding, 1, 1)]),
        None => clean(&decode_narrow(bytes), Vec::new()),
    }
}

fn decode_wide(bytes: &[u8]) -> Result<Option<String>, TextError> {
    let (encoding, width, big_endian) = match bytes {
        [0xff, 0xfe, 0, 0, ..] => ("UTF-32", 4, false),
        [0, 0, 0xfe, 0xff, ..] => ("UTF-32", 4, true),
        [0xff, 0xfe, ..] | [9..=126, 0, 9..=126, 0, ..] => ("UTF-16", 2, false),
        [0xfe, 0xff, ..] | [0, 9..=126, 0, 9..=126, ..] => ("UTF-16", 2, true),
        _ => return Ok(None),
    };
    let push = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = bytes.chunks(width).map(|unit| {
        if big_endian { unit.iter().fold(0, push) } else { unit.iter().rev().fold(0, push) }
    });
    let text: Option<String> = if width == 4 {
        units.map(char::from_u32).collect()
    } else {
        char::decode_utf16(units.filter_map(|unit| u16::try_from(unit).ok()))
            .map(Result::ok)
            .collect()
    };
    text.filter(|_| bytes.len().is_multiple_of(width))
        .map(Some)
        .ok_or(TextError::Damaged { encoding })
}

/// UTF-8, with Latin-1 for the bytes that are not.
fn decode_narrow(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .flat_map(|chunk| {
            chunk.valid().chars().chain(chunk.invalid().iter().copied().map(char::from))
        })
        .collect()
}

fn clean(raw: &str, quirks: Vec<(Quirk, usize, usize)>) -> Result<Decoded, TextError> {
    let mut out = Decoded { text: String::with_capacity(raw.len()), quirks };
    let (mut line, mut column) = (1, 1);
    let mut first_on_line = None;
    // Padding NULs and DOS's end-of-file mark carry nothing.
    let mut chars = raw.trim_end_matches(['\0', '\x1a']).chars().peekable();
    while let Some(found) = chars.next() {
        let (kept, quirk) = match found {
            '\0' => return Err(TextError::Binary { line }),
            '\r' => ((chars.peek() != Some(&'\n')).then_some('\n'), Some(Quirk::CarriageReturn)),
            '\u{feff}' => (None, Some(Quirk::ByteOrderMark)),
            '\u{200b}'..='\u{200f}' | '\u{2060}' => (None, Some(Quirk::UnusualSpace)),
            '\n' | '\t' | ' ' => (Some(found), None),
            _ if found.is_whitespace() => (Some(' '), Some(Quirk::UnusualSpace)),
            _ => (Some(found), None),
        };
        if let Some(quirk) = quirk
            && first_on_line != Some('#')
            && !out.quirks.iter().any(|(known, ..)| *known == quirk)
        {
            out.quirks.push((quirk, line, column));
        }
        match kept {
            Some('\n') => (line, column, first_on_line) = (line + 1, 1, None),
            Some(kept) => {
                column += 1;
                first_on_line = first_on_line.or((!kept.is_whitespace()).then_some(kept));
            }
            None => {}
        }
        out.text.extend(kept);
    }
    Ok(out)
}

/// The trimmed lines of `text` that are neither blank nor comments.
pub fn content_lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim_ascii).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

/// Escapes control characters, so that a name read from a disk cannot forge a line of output.
pub fn one_line(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for found in text.chars() {
        if found.is_control() || matches!(found, '\u{2028}' | '\u{2029}') {
            let _ = write!(out, "{}", found.escape_default());
        } else {
            out.push(found);
        }
    }
    out
}

/// The one of `known` that `word` is most likely a damaged form of, if any is close.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_COMPARED: usize = 64;
    let word: Vec<u8> =
        word.bytes().take(LONGEST_COMPARED).map(|byte| byte.to_ascii_lowercase()).collect();
    let score = |candidate: &str| {
        let distance = edit_distance(&word, candidate.as_bytes());
        let swallowed = candidate.len() >= 4 && word.starts_with(candidate.as_bytes());
        (distance <= word.len().max(candidate.len()) / 4 || swallowed).then_some(distance)
    };
    known
        .into_iter()
        .filter_map(|candidate| Some((score(candidate)?, candidate)))
        .min()
        .map(|(_, candidate)| candidate)
}

/// Insertions, deletions, replacements and swaps of neighbours.
fn edit_distance(left: &[u8], right: &[u8]) -> usize {
    let mut older = vec![0; right.len() + 1];
    let mut above: Vec<usize> = (0..=right.len()).collect();
    let mut row = older.clone();
    for i in 0..left.len() {
        row[0] = i + 1;
        for j in 0..right.len() {
            row[j + 1] =
                (above[j] + usize::from(left[i] != right[j])).min(above[j + 1] + 1).min(row[j] + 1);
            if i > 0 && j > 0 && left[i] == right[j - 1] && left[i - 1] == right[j] {
                row[j + 1] = row[j + 1].min(older[j - 1] + 1);
            }
        }
        (older, above, row) = (above, row, older);
    }
    above[right.len()]
}
