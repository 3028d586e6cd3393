//! Colours, sizes and progress for the terminal.

use std::fmt::Display;
use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressStyle};

/// Colours text, or leaves it plain. The default is plain.
#[derive(Debug, Clone, Copy, Default)]
pub struct Palette {
    coloured: bool,
}

impl Palette {
    /// Coloured on a terminal, unless `NO_COLOR` or `CLICOLOR_FORCE` say otherwise.
    pub fn for_stdout() -> Self {
        let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
        let dumb = std::env::var_os("TERM").is_some_and(|terminal| terminal == "dumb");
        let wanted = is_set("CLICOLOR_FORCE") || (std::io::stdout().is_terminal() && !dumb);
        Self { coloured: wanted && !is_set("NO_COLOR") }
    }

    pub fn good(self, text: impl Display) -> String {
        self.paint("1;32", text)
    }

    pub fn bad(self, text: impl Display) -> String {
        self.paint("1;31", text)
    }

    pub fn warn(self, text: impl Display) -> String {
        self.paint("1;33", text)
    }

    pub fn dim(self, text: impl Display) -> String {
        self.paint("2", text)
    }

    pub fn bold(self, text: impl Display) -> String {
        self.paint("1", text)
    }

    fn paint(self, code: &str, text: impl Display) -> String {
        if self.coloured { format!("\x1b[{code}m{text}\x1b[0m") } else { text.to_string() }
    }
}

/// A size in binary units, such as `16 MiB` or `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.checked_ilog(1024).unwrap_or(0);
    let (unit, name) = (1024_u64.pow(power), UNITS[power as usize]);
    match bytes % unit {
        0 => format!("{} {name}", bytes / unit),
        _ => format!("{:.1} {name}", bytes as f64 / unit as f64),
    }
}

/// A bar for `total` bytes of work. It is drawn only if standard error is a terminal.
pub fn byte_bar(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:16} {wide_bar} {bytes}/{total_bytes} {eta}");
    ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
