//! Adding modules to those that a ramdisk has.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fs_mgr::modules::{ROOT as FOLDER, canonical_name};
use fstab::text::{content_lines, decode};
use ramdisk::{ModInfo, ModuleTree, Tree};

use super::Summary;
use super::ramdisks::Addition;

const LOAD_LISTS: [&str; 3] = ["modules.load", "modules.load.recovery", "modules.load.charger"];

/// The modules in `names`, or else in the folder's own lists, and index files that cover both
/// them and the modules in `old`.
pub fn collect(
    folder: &Path,
    names: &[String],
    old: &Tree,
    summary: &mut Summary,
) -> Result<Vec<Addition>> {
    let source = ModuleTree::open(folder)?;
    let mut files: BTreeMap<String, Vec<u8>> = BTreeMap::new();
    for (list, names) in load_lists(&source, names)? {
        let mut chosen = Tree::new();
        source.select(&names)?.add_to(&mut chosen)?;
        for name in chosen.list(FOLDER).unwrap_or_default() {
            let data = chosen.read(&format!("{FOLDER}/{name}")).unwrap_or_default();
            let path = format!("{FOLDER}/{}", if name == LOAD_LISTS[0] { list } else { name });
            let before = files.get(&path).map(Vec::as_slice).or(old.read(&path));
            let data = match before.filter(|_| !name.ends_with(".ko")) {
                Some(before) => {
                    merge(before, data).with_context(|| format!("cannot merge {path}"))?
                }
                None => data.to_vec(),
            };
            files.insert(path, data);
        }
    }
    ensure!(
        !files.is_empty(),
        "{} has no modules.load; name the modules with --load",
        folder.display()
    );
    warn_of_clashes(old, &files, summary);
    Ok(files.into_iter().map(|(path, data)| Addition { path, permissions: 0o644, data }).collect())
}

fn load_lists(source: &ModuleTree, names: &[String]) -> Result<Vec<(&'static str, Vec<String>)>> {
    if !names.is_empty() {
        return Ok(vec![(LOAD_LISTS[0], names.to_vec())]);
    }
    let mut lists = Vec::new();
    for list in LOAD_LISTS {
        if let Some(bytes) = source.index_file(list)? {
            let text = decode(&bytes).with_context(|| format!("cannot read {list}"))?.text;
            lists.push((list, content_lines(&text).map(Into::into).collect()));
        }
    }
    Ok(lists)
}

/// The old lines in their order, and then the new. A module's line in `modules.dep` or a load list
/// takes the place of its old one.
fn merge(old: &[u8], new: &[u8]) -> Result<Vec<u8>> {
    let subject = |line: &str| match line.split_ascii_whitespace().next().unwrap_or_default() {
        first if first.ends_with(':') || first == line.trim_ascii() => {
            canonical_name(first.trim_end_matches(':'))
        }
        _ => line.trim_ascii().to_owned(),
    };
    let (old, new) = (decode(old)?.text, decode(new)?.text);
    let mut lines: Vec<_> = old.lines().collect();
    let places: HashMap<_, _> =
        lines.iter().enumerate().map(|(at, line)| (subject(line), at)).collect();
    for line in new.lines() {
        match places.get(&subject(line)) {
            Some(&at) => lines[at] = line,
            None => lines.push(line),
        }
    }
    Ok(lines.into_iter().flat_map(|line| [line, "\n"]).collect::<String>().into())
}

fn warn_of_clashes(old: &Tree, new: &BTreeMap<String, Vec<u8>>, summary: &mut Summary) {
    let vermagic = |data: &[u8]| Some(ModInfo::parse(data).ok()?.vermagic);
    let mut kept = None;
    for name in old.list(FOLDER).unwrap_or_default() {
        let path = format!("{FOLDER}/{name}");
        if old.read(&format!("{path}/modules.load")).is_some() {
            summary
                .warnings
                .push(format!("a kernel that {path} is for loads no modules from {FOLDER}"));
        } else if kept.is_none() && !new.contains_key(&path) {
            kept = old.read(&path).and_then(vermagic);
        }
    }
    let added = new.values().find_map(|data| vermagic(data));
    if let Some((kept, added)) = kept.zip(added).filter(|(kept, added)| kept != added) {
        summary
            .warnings
            .push(format!("the new modules are for '{added}', and the image's for '{kept}'"));
    }
}
