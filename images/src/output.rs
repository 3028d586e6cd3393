//! Output files that appear whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::TempPath;

use crate::error::{PathContext, Result};

/// The mode of a new file, before the umask.
const NEW_FILE_MODE: u32 = 0o666;
/// Appended to even where it is a file, which the shell has open.
const STDOUT: &str = "/dev/stdout";

/// A file under construction, which takes its name at [`Output::commit`].
///
/// Until then, whatever had that name is untouched. On most filesystems the file has no name at
/// all, so not even a killed process leaves anything behind.
pub struct Output {
    file: File,
    path: PathBuf,
    finish: Finish,
}

enum Finish {
    Link,
    Rename(TempPath),
    /// A pipe or a device cannot be replaced, so it is sent the finished content.
    Copy,
}

impl Output {
    /// Starts the file that will be `path`. A symbolic link is followed, and a file that is
    /// replaced hands on its permissions.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Self::start(path).writing(path)
    }

    fn start(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        match &existing {
            Some(found) if found.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
            Some(found) if !found.is_file() || path == Path::new(STDOUT) => {
                let file = tempfile::tempfile()?;
                return Ok(Self { file, path: path.to_owned(), finish: Finish::Copy });
            }
            _ => {}
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let (file, finish) = match create_nameless(folder_of(&path)) {
            Some(file) => (file, Finish::Link),
            None => {
                let (file, name) = hidden_name()
                    .permissions(Permissions::from_mode(NEW_FILE_MODE))
                    .tempfile_in(folder_of(&path))
                    .map_err(|error| io::Error::from(error.kind()))?
                    .into_parts();
                (file, Finish::Rename(name))
            }
        };
        if let Some(existing) = existing {
            // Filesystems without modes refuse this, and then there is nothing to hand on.
            file.set_permissions(existing.permissions()).ok();
        }
        Ok(Self { file, path, finish })
    }

    /// The file to write. It can be read and sought too.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Gives the file its name.
    pub fn commit(self) -> Result<()> {
        let Self { mut file, path, finish } = self;
        let result = match finish {
            Finish::Link => link(&file, &path),
            Finish::Rename(name) => name.persist(&path).map_err(io::Error::from),
            Finish::Copy => file.rewind().and_then(|()| {
                let mut target =
                    File::options().write(true).append(path == Path::new(STDOUT)).open(&path)?;
                io::copy(&mut file, &mut target).map(drop)
            }),
        };
        result.writing(&path)
    }

    /// An output that `fill` has written, ready to commit.
    pub(crate) fn filled(path: &Path, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<Self> {
        let output = Self::create(path)?;
        fill(output.file()).writing(path)?;
        Ok(output)
    }
}

/// Writes `bytes` to `path`, whole or not at all.
pub fn write_file(path: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
    Output::filled(path.as_ref(), |mut file| file.write_all(bytes))?.commit()
}

/// Nameless scratch space beside `path`: the temporary folder may be in memory.
pub(crate) fn scratch_beside(path: &Path) -> Result<File> {
    tempfile::tempfile_in(folder_of(path)).or_else(|_| tempfile::tempfile()).writing(path)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn hidden_name() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".firststage-");
    builder
}

fn proc_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn create_nameless(folder: &Path) -> Option<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(folder, flags, Mode::from(NEW_FILE_MODE)).ok()?);
    // Without /proc it could never be given a name.
    proc_path(&file).exists().then_some(file)
}

/// A link cannot replace a file, so it goes through a temporary name.
fn link(file: &File, path: &Path) -> io::Result<()> {
    let linked = hidden_name().make_in(folder_of(path), |name| {
        Ok(rustix::fs::linkat(CWD, proc_path(file), CWD, name, AtFlags::SYMLINK_FOLLOW)?)
    })?;
    Ok(linked.persist(path)?)
}
