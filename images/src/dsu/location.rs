//! Files and URLs that descriptors and revocation lists are read from.

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use fstab::text::one_line;

use crate::error::{Error, Result};
use crate::input::{read_capped, read_file};

const TIMEOUT_SECONDS: &str = "30";
/// Linux's limit on a path, and more than servers take for a URL.
const MAX_REFERENCE_BYTES: usize = 4096;
const MAX_REDIRECTS: &str = "5";

/// A file, or an HTTP or HTTPS URL.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Location(Place);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Place {
    File(PathBuf),
    Web {
        secure: bool,
        host: String,
        /// From the first slash on, with any query.
        path: String,
    },
}

impl Location {
    /// Takes a path, or a `file:`, `http:` or `https:` URL.
    pub fn parse(text: &str) -> Result<Self> {
        let Some((scheme, rest)) = split_scheme(text) else {
            return Ok(Self(Place::File(text.into())));
        };
        let (host, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        match scheme.to_ascii_lowercase().as_str() {
            "file" if matches!(host, "" | "localhost") => {
                Ok(Self(Place::File(unescape(path).into())))
            }
            scheme @ ("http" | "https") if !host.is_empty() => {
                let (secure, host) = (scheme == "https", host.to_owned());
                Ok(Self(Place::Web { secure, host, path: normalise(path) }))
            }
            _ => Err(fetch_error(text, "only files and http:// or https:// URLs can be read")),
        }
    }

    /// Where `reference` leads from here. What came over the network cannot name a local file.
    pub(super) fn join(&self, reference: &str) -> Result<Self> {
        if reference.len() > MAX_REFERENCE_BYTES {
            let reason = format!("it has an include longer than {MAX_REFERENCE_BYTES} bytes");
            return Err(fetch_error(&self.to_string(), &reason));
        }
        match (&self.0, split_scheme(reference)) {
            (Place::File(_), Some(_)) => Self::parse(reference),
            (Place::File(path), None) => {
                Ok(Self(Place::File(path.with_file_name("").join(reference))))
            }
            (Place::Web { .. }, Some(_)) => match Self::parse(reference)? {
                Self(Place::File(_)) => Err(fetch_error(
                    reference,
                    "a descriptor from the network may not include a local file",
                )),
                web => Ok(web),
            },
            (Place::Web { secure, host, path }, None) => {
                let scheme = scheme_name(*secure);
                let path = path.split('?').next().unwrap_or_default();
                let folder = path.rsplit_once('/').unwrap_or_default().0;
                Self::parse(&match reference.as_bytes() {
                    [b'/', b'/', ..] => format!("{scheme}:{reference}"),
                    [b'/', ..] => format!("{scheme}://{host}{reference}"),
                    _ => format!("{scheme}://{host}{folder}/{reference}"),
                })
            }
        }
    }

    /// The same for every spelling of one file.
    pub(super) fn identity(&self) -> Self {
        match &self.0 {
            Place::File(path) => {
                path.canonicalize().map_or(self.clone(), |path| Self(Place::File(path)))
            }
            Place::Web { .. } => self.clone(),
        }
    }

    /// Reads at most `limit` bytes, from a file or over HTTPS but never over plain HTTP.
    pub fn read_securely(&self, limit: usize) -> Result<Vec<u8>> {
        if matches!(self.0, Place::Web { secure: false, .. }) {
            let reason = "plain HTTP can be altered on the way; use an https:// URL or a file";
            return Err(fetch_error(&self.to_string(), reason));
        }
        self.read(limit)
    }

    pub(super) fn read(&self, limit: usize) -> Result<Vec<u8>> {
        match &self.0 {
            Place::File(path) => read_file(path, limit),
            Place::Web { secure, .. } => {
                let url = self.to_string();
                download(&url, *secure, limit)
                    .map_err(|error| fetch_error(&url, &error.to_string()))
            }
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&one_line(&match &self.0 {
            Place::File(path) => path.display().to_string(),
            Place::Web { secure, host, path } => format!("{}://{host}{path}", scheme_name(*secure)),
        }))
    }
}

fn scheme_name(secure: bool) -> &'static str {
    if secure { "https" } else { "http" }
}

fn split_scheme(text: &str) -> Option<(&str, &str)> {
    text.split_once("://").filter(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphanumeric()))
}

fn fetch_error(location: &str, reason: &str) -> Error {
    Error::Fetch { location: one_line(location), reason: one_line(reason.trim()) }
}

/// Resolves `.` and `..` and drops a fragment, so that a loop is seen however it is spelled.
fn normalise(path: &str) -> String {
    let path = path.split('#').next().unwrap_or_default();
    let (path, query) = path.split_at(path.find('?').unwrap_or(path.len()));
    let mut segments = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    format!("/{}{query}", segments.join("/")).replace(' ', "%20")
}

fn unescape(path: &str) -> String {
    let mut pieces = path.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let escaped = piece
            .split_at_checked(2)
            .and_then(|(digits, rest)| Some((u8::from_str_radix(digits, 16).ok()?, rest)));
        let (byte, rest) = escaped.unwrap_or((b'%', piece));
        bytes.push(byte);
        bytes.extend(rest.as_bytes());
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// curl brings the user's proxies and certificate authorities with it.
fn download(url: &str, secure: bool, limit: usize) -> io::Result<Vec<u8>> {
    let protocols = if secure { "=https" } else { "=http,https" };
    let mut curl = Command::new("curl")
        // --disable comes first, or a .curlrc could switch certificate checks off.
        .args(["--disable", "--silent", "--show-error", "--fail", "--globoff", "--location"])
        .args(["--proto", protocols, "--proto-redir", protocols])
        .args(["--max-redirs", MAX_REDIRECTS, "--max-time", TIMEOUT_SECONDS, "--url", url])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|error| io::Error::other(format!("URLs need the curl program: {error}")))?;
    let body = curl.stdout.take().map_or(Ok(Vec::new()), |body| read_capped(body, limit));
    if body.is_err() {
        curl.kill()?;
    }
    let finished = curl.wait_with_output()?;
    if body.is_ok() && !finished.status.success() {
        let complaint = String::from_utf8_lossy(&finished.stderr);
        return Err(io::Error::other(complaint.lines().next().unwrap_or("curl failed")));
    }
    body
}
