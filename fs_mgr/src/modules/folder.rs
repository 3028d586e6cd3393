//! Which folders a kernel takes its modules from.

use crate::world::KernelInfo;

pub const ROOT: &str = "/lib/modules";

/// The folders to try in turn, given the sorted names of those in [`ROOT`]. The first that yields a module is used.
pub fn folders(names: &[String], kernel: &KernelInfo) -> Vec<String> {
    let page_suffix = if kernel.page_size > 4096 {
        format!("_{}k", kernel.page_size / 1024)
    } else {
        String::new()
    };
    let exact = format!("{}{page_suffix}", kernel.release);
    // A folder without a suffix may be for any page size.
    let fits_pages = |name: &str| {
        ["_16k", "_64k"].iter().all(|suffix| !name.ends_with(suffix) || *suffix == page_suffix)
    };
    let fits = |name: &str| {
        KernelInfo::series(name)
            .is_some_and(|series| Some(series) == KernelInfo::series(&kernel.release))
            && fits_pages(name)
    };
    let has_exact = names.contains(&exact);
    let chosen = names.iter().filter(|name| if has_exact { **name == exact } else { fits(name) });
    chosen.map(|name| format!("{ROOT}/{name}")).chain([ROOT.to_owned()]).collect()
}
