//! The flat `/lib/modules` of an Android ramdisk, for a list of modules and all that they need.

use std::collections::{BTreeMap, HashMap, HashSet};

use fs_mgr::modules::ROOT as FOLDER;

use super::tree::Module;
use super::{ModInfo, ModuleError, ModuleTree, canonical_name, is_word};
use crate::{MAX_UNPACKED_SIZE, Tree, TreeError};

/// The files that people write, which are taken over as they are.
const SETTINGS: [&str; 2] = ["modules.options", "modules.blocklist"];

/// Unpacked modules with their index files.
#[derive(Clone, Debug)]
pub struct ModuleSet {
    modules: BTreeMap<String, Module>,
    index_files: Vec<(&'static str, Vec<u8>)>,
}

impl ModuleTree {
    /// The modules in `names`, to be loaded in that order, with their hard and soft dependencies.
    /// A name may be a file name, a path or an alias. One that is built into the kernel is skipped.
    pub fn select(&self, names: &[impl AsRef<str>]) -> Result<ModuleSet, ModuleError> {
        let mut load = Vec::new();
        for name in names.iter().map(AsRef::as_ref).filter(|name| !self.is_built_in(name)) {
            let providers = self.providers(name)?;
            if providers.is_empty() {
                return Err(ModuleError::Missing { root: self.root.clone(), name: name.into() });
            }
            load.extend(providers);
        }
        let mut listed = HashSet::new();
        load.retain(|name| listed.insert(name.clone()));

        let modules = self.with_dependencies(load.clone())?;
        let load_list = load.iter().map(|name| format!("{}\n", modules[name].file_name));
        let mut index_files = vec![
            ("modules.load", load_list.collect::<String>().into()),
            ("modules.dep", dependency_lines(&modules)?.into()),
            ("modules.softdep", modules.iter().flat_map(softdep_line).collect::<String>().into()),
            ("modules.alias", modules.iter().flat_map(alias_lines).collect::<String>().into()),
        ];
        for name in SETTINGS {
            index_files.extend(self.index_file(name)?.map(|content| (name, content)));
        }
        Ok(ModuleSet { modules, index_files })
    }

    fn with_dependencies(
        &self,
        mut wanted: Vec<String>,
    ) -> Result<BTreeMap<String, Module>, ModuleError> {
        let mut modules = BTreeMap::new();
        let mut soft_seen = HashSet::new();
        let mut size = 0;
        while let Some(name) = wanted.pop() {
            if modules.contains_key(&name) {
                continue;
            }
            let module = self.load(&name)?;
            size += module.data.len();
            if size > MAX_UNPACKED_SIZE {
                return Err(ModuleError::TooLarge { root: self.root.clone() });
            }
            for needed in module.info.depends.iter().filter(|needed| !self.is_built_in(needed)) {
                if !self.can_load(needed) {
                    let (root, needed_by) = (self.root.clone(), name);
                    let name = needed.clone();
                    return Err(ModuleError::MissingDependency { root, name, needed_by });
                }
                wanted.push(canonical_name(needed));
            }
            for soft in module.info.soft_before.iter().chain(&module.info.soft_after) {
                if soft_seen.insert(soft.clone()) {
                    wanted.extend(self.providers(soft)?);
                }
            }
            modules.insert(name, module);
        }
        Ok(modules)
    }
}

impl ModuleSet {
    /// Each module's file name and description.
    pub fn modules(&self) -> impl Iterator<Item = (&str, &ModInfo)> {
        self.modules.values().map(|module| (module.file_name.as_str(), &module.info))
    }

    /// Puts the modules and their index files into `/lib/modules`.
    pub fn add_to(&self, tree: &mut Tree) -> Result<(), TreeError> {
        for module in self.modules.values() {
            tree.add_file(&format!("{FOLDER}/{}", module.file_name), 0o644, module.data.clone())?;
        }
        self.index_files.iter().try_for_each(|(name, content)| {
            tree.add_file(&format!("{FOLDER}/{name}"), 0o644, content.as_slice())
        })
    }
}

/// `modules.dep`: each module with all that it needs, which loaders take from right to left.
fn dependency_lines(modules: &BTreeMap<String, Module>) -> Result<String, ModuleError> {
    let direct = |name: &str| {
        let needed = modules[name].info.depends.iter();
        needed
            .filter_map(|name| modules.get_key_value(&canonical_name(name)))
            .map(|(name, _)| &**name)
    };
    // Each finished module's needs in load order, itself last.
    let mut closures: HashMap<&str, Vec<&str>> = HashMap::new();
    let mut started = HashSet::new();
    let mut stack: Vec<&str> = modules.keys().map(String::as_str).collect();
    while let Some(&name) = stack.last() {
        let waiting: Vec<_> = direct(name).filter(|name| !closures.contains_key(name)).collect();
        if waiting.is_empty() {
            let mut seen = HashSet::new();
            let needs = direct(name).flat_map(|needed| closures[needed].iter().copied());
            let order = needs.filter(|needed| seen.insert(*needed)).chain([name]).collect();
            closures.insert(name, order);
            stack.pop();
        } else if started.insert(name) {
            stack.extend(waiting);
        } else {
            return Err(ModuleError::Cycle { name: name.into() });
        }
    }
    let mut text = String::new();
    for (name, module) in modules {
        text.extend([FOLDER, "/", &module.file_name, ":"]);
        for needed in closures[name.as_str()].iter().rev().skip(1) {
            text.extend([" ", FOLDER, "/", &modules[*needed].file_name]);
        }
        text.push('\n');
    }
    Ok(text)
}

fn softdep_line((name, module): (&String, &Module)) -> Option<String> {
    let mut lists = String::new();
    for (keyword, names) in [("pre", &module.info.soft_before), ("post", &module.info.soft_after)] {
        if !names.is_empty() {
            lists += &format!(" {keyword}: {}", names.join(" "));
        }
    }
    (!lists.is_empty()).then(|| format!("softdep {name}{lists}\n"))
}

fn alias_lines<'a>((name, module): (&'a String, &'a Module)) -> impl Iterator<Item = String> + 'a {
    let aliases = module.info.aliases.iter().filter(|alias| is_word(alias));
    aliases.map(move |alias| format!("alias {alias} {name}\n"))
}
