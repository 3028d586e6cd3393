//! The `modules.*` files of one folder. As in AOSP, a line that makes no sense is passed over.

use std::collections::BTreeMap;

use fstab::{glob, text};

/// The name by which the kernel knows the module in `path`.
pub fn canonical_name(path: &str) -> String {
    let file = path.rsplit('/').next().unwrap_or(path);
    [".ko", ".ko.xz", ".ko.gz", ".ko.zst"]
        .iter()
        .find_map(|ending| file.strip_suffix(ending))
        .unwrap_or(file)
        .replace('-', "_")
}

/// All that the lists say of one module.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Module {
    /// `None` where `modules.dep` does not list it.
    pub path: Option<String>,
    /// Each module before those that it needs.
    pub needs: Vec<String>,
    pub before: Vec<String>,
    pub after: Vec<String>,
    pub options: Option<String>,
    /// The user and command line of a program that prints the options.
    pub options_from: Option<(String, String)>,
    pub blocked: bool,
}

/// The lists of one module folder.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Index {
    pub(crate) modules: BTreeMap<String, Module>,
    listed: Vec<String>,
    plain_aliases: BTreeMap<String, Vec<String>>,
    /// Patterns without a colon, and with one. The second are the many for buses, which no module's name matches.
    patterns: [Vec<(String, String)>; 2],
}

impl Index {
    /// `read` gives the text of a file in `folder`; `list` is `modules.load` or a variant of it.
    pub fn parse(folder: &str, list: &str, read: &dyn Fn(&str) -> Option<String>) -> Self {
        let mut index = Self::default();
        for file in [
            list,
            "modules.dep",
            "modules.softdep",
            "modules.alias",
            "modules.options",
            "modules.blocklist",
        ] {
            for line in text::content_lines(&read(file).unwrap_or_default()) {
                let words: Vec<&str> = line.split_ascii_whitespace().collect();
                match (file, &words[..]) {
                    ("modules.dep", _) => index.take_dependencies(folder, line),
                    ("modules.softdep", ["softdep", name, rest @ ..]) => {
                        index.take_soft_dependencies(name, rest)
                    }
                    ("modules.alias", ["alias", pattern, name]) => index.take_alias(pattern, name),
                    ("modules.options", ["options", name, options @ ..]) => {
                        _ = index.module(name).options.get_or_insert_with(|| options.join(" "))
                    }
                    ("modules.options", ["dyn_options", name, user, command @ ..]) => {
                        index.module(name).options_from.get_or_insert_with(|| {
                            ((*user).to_owned(), command.join(" ").replace('"', ""))
                        });
                    }
                    ("modules.blocklist", ["blocklist", name]) => index.module(name).blocked = true,
                    (_, [name, ..]) if file == list => index
                        .listed
                        .extend(Some(canonical_name(name)).filter(|name| !name.is_empty())),
                    _ => {}
                }
            }
        }
        index
    }

    fn module(&mut self, name: &str) -> &mut Module {
        self.modules.entry(canonical_name(name)).or_default()
    }

    fn take_dependencies(&mut self, folder: &str, line: &str) {
        if let Some((path, needs)) = line.split_once(':') {
            let path = path.trim_ascii_end();
            let module = self.module(path);
            module.path = Some(if path.starts_with('/') {
                path.to_owned()
            } else {
                format!("{folder}/{path}")
            });
            module.needs = needs.split_ascii_whitespace().map(canonical_name).collect();
        }
    }

    fn take_soft_dependencies(&mut self, name: &str, words: &[&str]) {
        let (module, mut before) = (self.module(name), None);
        for word in words {
            match (*word, before) {
                ("pre:" | "post:", _) => before = Some(*word == "pre:"),
                (_, Some(true)) => module.before.push((*word).to_owned()),
                (_, Some(false)) => module.after.push((*word).to_owned()),
                (_, None) => return,
            }
        }
    }

    fn take_alias(&mut self, pattern: &str, name: &str) {
        if pattern.contains(['*', '?', '[']) {
            self.patterns[usize::from(pattern.contains(':'))]
                .push((pattern.to_owned(), canonical_name(name)));
        } else {
            self.plain_aliases
                .entry(pattern.replace('-', "_"))
                .or_default()
                .push(canonical_name(name));
        }
    }

    /// The modules to load, in the list's order.
    pub fn listed(&self) -> &[String] {
        &self.listed
    }

    /// The file of a module that `modules.dep` lists.
    pub fn path(&self, name: &str) -> Option<&str> {
        self.modules.get(&canonical_name(name))?.path.as_deref()
    }

    /// The modules that `name` may mean: itself, and those that have it as an alias.
    pub fn candidates(&self, name: &str) -> Vec<String> {
        let own = canonical_name(name);
        let patterns = self.patterns[..=usize::from(name.contains(':'))].iter().flatten();
        let matched =
            patterns.filter(|(pattern, _)| glob::matches(pattern, name)).map(|(_, module)| module);
        let mut all: Vec<String> = self
            .plain_aliases
            .get(&own)
            .into_iter()
            .flatten()
            .chain(matched)
            .cloned()
            .chain([own.clone()])
            .collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Whether the blocklist has this module, or one that it needs.
    pub fn is_blocked(&self, name: &str) -> bool {
        let own = self.modules.get(&canonical_name(name));
        own.is_some_and(|own| {
            own.blocked
                || own
                    .needs
                    .iter()
                    .any(|need| self.modules.get(need).is_some_and(|need| need.blocked))
        })
    }
}
