//! The reports that a failed boot, or a DSU that did not boot, leaves for whoever has no serial cable.
//!
//! A report is UTF-8 text: the line `firststage-report 1`, then lines of `key: value`. Readers pass over keys
//! that they do not know, so adding one needs no new version.

use fstab::text::{self, one_line};

pub const FOLDER: &str = "/metadata/firststage";
/// The latest failed boot. Healthy boots leave it alone.
pub const FAILURE_FILE: &str = "/metadata/firststage/failure";
/// Why the installed DSU last did not boot. It is removed when a DSU next starts.
pub const DSU_FILE: &str = "/metadata/firststage/dsu";
/// How a report starts, also amid other data in pstore's `pmsg`.
pub(crate) const SIGNATURE: &str = "firststage-report ";
const VERSION: &str = "1";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    #[default]
    BootFailed,
    /// The DSU was not tried: it is disabled, or has used its attempt.
    DsuSkipped,
    /// The DSU was tried, and could not be used.
    DsuRefused,
}

impl Event {
    pub fn name(self) -> &'static str {
        match self {
            Self::BootFailed => "boot-failed",
            Self::DsuSkipped => "dsu-skipped",
            Self::DsuRefused => "dsu-refused",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    pub event: Event,
    pub cause: String,
    pub hint: String,
    /// The kernel's release.
    pub kernel: String,
    /// Each `androidboot.KEY=VALUE`.
    pub parameters: Vec<String>,
    /// Each disk, with its controller and partitions.
    pub disks: Vec<String>,
    /// The last lines of the kernel log.
    pub log: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("not a failure report: no line starts with '{SIGNATURE}'")]
    NotReport,
    #[error("the report has format version {0}; this program reads version {VERSION}")]
    Version(String),
    #[error("the report is cut short: it has no cause")]
    NoCause,
}

impl Report {
    /// Reads the last report in `bytes`, which may hold other data around it.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let text = text::decode(bytes)
            .map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), |decoded| decoded.text);
        let starts_line =
            |at: &usize| text[..*at].chars().next_back().is_none_or(|before| before == '\n');
        let start = text
            .rmatch_indices(SIGNATURE)
            .map(|(at, _)| at)
            .find(starts_line)
            .ok_or(Error::NotReport)?;
        let mut lines = text[start + SIGNATURE.len()..].lines();
        match lines.next().unwrap_or_default().trim() {
            VERSION => {}
            other => return Err(Error::Version(one_line(other))),
        }
        let mut report = Self::default();
        for (key, value) in lines.map_while(|line| line.split_once(':')) {
            let value = one_line(value.strip_prefix(' ').unwrap_or(value));
            match key {
                "event" => {
                    report.event = [Event::DsuSkipped, Event::DsuRefused]
                        .into_iter()
                        .find(|event| event.name() == value)
                        .unwrap_or_default()
                }
                "cause" => report.cause = value,
                "hint" => report.hint = value,
                "kernel" => report.kernel = value,
                "parameter" => report.parameters.push(value),
                "disk" => report.disks.push(value),
                "log" => report.log.push(value),
                _ => {}
            }
        }
        if report.cause.is_empty() { Err(Error::NoCause) } else { Ok(report) }
    }

    pub fn encode(&self) -> String {
        let singles = [
            ("event", self.event.name()),
            ("cause", &self.cause),
            ("hint", &self.hint),
            ("kernel", &self.kernel),
        ];
        let lists = [("parameter", &self.parameters), ("disk", &self.disks), ("log", &self.log)];
        let lines = singles.into_iter().chain(
            lists
                .into_iter()
                .flat_map(|(key, values)| values.iter().map(move |value| (key, value.as_str()))),
        );
        lines.fold(format!("{SIGNATURE}{VERSION}\n"), |text, (key, value)| {
            text + key + ": " + &one_line(value) + "\n"
        })
    }
}
