//! A module's `.modinfo` section.

use std::borrow::Cow;

use super::ModuleError;
use crate::{Architecture, Compression, Elf, MAX_UNPACKED_SIZE};

/// What `modinfo` prints, as far as loading depends on it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModInfo {
    /// Empty in modules of kernels before 4.13.
    pub name: String,
    /// Without its trailing blank.
    pub vermagic: String,
    /// The modules whose symbols it uses.
    pub depends: Vec<String>,
    pub aliases: Vec<String>,
    /// Modules or aliases to load before it, if there are any.
    pub soft_before: Vec<String>,
    pub soft_after: Vec<String>,
    /// Whether it has symbol checksums, with which the kernel ignores the release in `vermagic`.
    pub has_symbol_versions: bool,
    pub architecture: Option<Architecture>,
}

impl ModInfo {
    /// Reads a `.ko` file, compressed or not.
    pub fn parse(file: &[u8]) -> Result<Self, ModuleError> {
        let module = decompress(file)?;
        let elf = Elf::parse(&module).ok_or(ModuleError::NotAModule)?;
        let section = elf.section(".modinfo").ok_or(ModuleError::NotAModule)?;
        let mut info = Self {
            architecture: elf.architecture(),
            has_symbol_versions: elf.section("__versions").is_some(),
            ..Self::default()
        };
        let text = String::from_utf8_lossy(section);
        for (key, value) in text.split('\0').filter_map(|field| field.split_once('=')) {
            match key {
                "name" => info.name = value.into(),
                "vermagic" => info.vermagic = value.trim_end().into(),
                "depends" => {
                    info.depends.extend(value.split(',').filter(|n| !n.is_empty()).map(Into::into));
                }
                "alias" => info.aliases.push(value.into()),
                "softdep" => info.add_soft_dependencies(value),
                _ => {}
            }
        }
        Ok(info)
    }

    fn add_soft_dependencies(&mut self, value: &str) {
        let mut list = None;
        for word in value.split_whitespace() {
            match (word, &mut list) {
                ("pre:", _) => list = Some(&mut self.soft_before),
                ("post:", _) => list = Some(&mut self.soft_after),
                (name, Some(list)) => list.push(name.into()),
                // As for modprobe, a name before either keyword means nothing.
                (_, None) => {}
            }
        }
    }
}

pub(super) fn decompress(file: &[u8]) -> Result<Cow<'_, [u8]>, ModuleError> {
    Ok(match Compression::detect(file) {
        Compression::None => file.into(),
        compression => compression.decompress(file, MAX_UNPACKED_SIZE)?.0.into(),
    })
}
