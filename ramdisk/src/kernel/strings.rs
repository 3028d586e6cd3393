//! Finds the release, the version magic and the config in a kernel that is read piece by piece.

use std::io::Read;

use memchr::memmem;

use super::KernelError;
use crate::Compression;

const PIECE: usize = 1 << 20;
/// How far past a piece a find may reach. A compressed config has under 100 KiB.
const LOOKAHEAD: usize = 256 << 10;
/// Debian's config, among the largest, has 300 KiB.
const MAX_CONFIG_SIZE: usize = 8 << 20;
/// The longest banner or version magic.
const MAX_LINE: usize = 256;
/// How many look-alikes of a config or a version magic are tried.
const MAX_CANDIDATES: usize = 64;

const BANNER: &str = "Linux version ";
const CONFIG_MARKER: &[u8] = b"IKCFG_ST";
/// One of these follows the release in a version magic.
const MAGIC_WORDS: [&str; 4] = [" SMP ", " preempt", " mod_unload ", " modversions "];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Strings {
    pub release: Option<String>,
    pub config: Option<String>,
    /// These may come before the banner, whose release tells which is the true one.
    magics: Vec<String>,
    configs_tried: usize,
}

impl Strings {
    /// Reads `source` to its end, and hands each piece to `each`.
    pub fn search(
        source: &mut dyn Read,
        mut each: impl FnMut(&[u8]) -> Result<(), KernelError>,
    ) -> Result<Self, KernelError> {
        let (mut strings, mut window) = (Self::default(), Vec::new());
        loop {
            let held = window.len();
            source.take((PIECE + LOOKAHEAD - held) as u64).read_to_end(&mut window)?;
            each(&window[held..])?;
            let is_last = window.len() < PIECE + LOOKAHEAD;
            strings.search_window(&window, if is_last { window.len() } else { PIECE });
            if is_last {
                return Ok(strings);
            }
            // A version magic is found by its second word, so its first must still be there.
            window.drain(..PIECE - MAX_LINE);
        }
    }

    pub fn vermagic(&self) -> Option<&str> {
        let start = format!("{} ", self.release.as_ref()?);
        self.magics.iter().find_map(|magic| Some(magic[magic.find(&start)?..].trim_end()))
    }

    /// Takes what starts before `end`.
    fn search_window(&mut self, window: &[u8], end: usize) {
        let starts = |marker| memmem::find_iter(window, marker).take_while(move |&at| at < end);
        if self.release.is_none() {
            let mut releases =
                starts(BANNER.as_bytes()).filter_map(|at| line_at(window, at).split(' ').nth(2));
            self.release = releases
                .find(|word| word.starts_with(|c: char| c.is_ascii_digit()))
                .map(Into::into);
        }
        for at in MAGIC_WORDS.iter().flat_map(|word| starts(word.as_bytes())) {
            let before = window[..at].iter().rev().take(MAX_LINE / 2);
            let start = at - before.take_while(|byte| byte.is_ascii_graphic()).count();
            if window[start..at].contains(&b'.') && self.magics.len() < MAX_CANDIDATES {
                self.magics.push(line_at(window, start).into());
            }
        }
        for at in starts(CONFIG_MARKER) {
            if self.config.is_none() && self.configs_tried < MAX_CANDIDATES {
                self.configs_tried += 1;
                let config = Compression::Gzip
                    .decompress(&window[at + CONFIG_MARKER.len()..], MAX_CONFIG_SIZE);
                self.config = config.ok().map(|(text, _)| String::from_utf8_lossy(&text).into());
            }
        }
    }
}

/// The printable text at `start`.
fn line_at(window: &[u8], start: usize) -> &str {
    let rest = &window[start..];
    let printable = rest.iter().take(MAX_LINE).take_while(|byte| matches!(byte, b' '..=b'~'));
    str::from_utf8(&rest[..printable.count()]).unwrap_or_default()
}
