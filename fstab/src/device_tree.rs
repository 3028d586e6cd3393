//! The `firmware/android` node of a device tree, which holds parameters and sometimes an fstab.

use std::collections::{BTreeMap, BinaryHeap};

/// The string properties below the Android node, by their path from it: `fstab/vendor/dev`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct DeviceTree {
    properties: BTreeMap<String, String>,
}

/// A node of the device tree's fstab lacks a property.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the device tree's fstab/{node} lacks the property '{property}'")]
pub struct DeviceTreeError {
    node: String,
    property: &'static str,
}

impl DeviceTree {
    /// Adds a property as the kernel shows it, with its closing NUL.
    pub fn insert(&mut self, path: &str, value: &[u8]) {
        if !value.is_empty() {
            let value = value.strip_suffix(&[0]).unwrap_or(value);
            self.properties.insert(path.to_owned(), String::from_utf8_lossy(value).into_owned());
        }
    }

    /// A property's value.
    pub fn get(&self, path: &str) -> Option<&str> {
        self.properties.get(path).map(String::as_str)
    }

    /// Whether the node says that it is Android's.
    pub(crate) fn is_compatible(&self) -> bool {
        self.get("compatible") == Some("android,firmware")
    }

    /// The fstab in file form, parents before the mounts below them; `None` where there is none in use.
    pub fn fstab(&self) -> Result<Option<String>, DeviceTreeError> {
        let enabled =
            |node: &str| matches!(self.get(&format!("{node}/status")), None | Some("ok" | "okay"));
        if !self.is_compatible()
            || self.get("fstab/compatible") != Some("android,fstab")
            || !enabled("fstab")
        {
            return Ok(None);
        }
        let mut nodes: Vec<&str> = self
            .properties
            .keys()
            .filter_map(|path| Some(path.strip_prefix("fstab/")?.split_once('/')?.0))
            .collect();
        nodes.dedup();
        let mut lines = BinaryHeap::new();
        for node in nodes.into_iter().filter(|node| enabled(&format!("fstab/{node}"))) {
            let get = |property| {
                self.get(&format!("fstab/{node}/{property}"))
                    .ok_or_else(|| DeviceTreeError { node: node.to_owned(), property })
            };
            let point = get("mnt_point").map_or_else(|_| format!("/{node}"), str::to_owned);
            let line = format!(
                "{} {point} {} {} {}\n",
                get("dev")?,
                get("type")?,
                get("mnt_flags")?,
                get("fsmgr_flags")?
            );
            lines.push((point, node, line));
        }
        Ok((!lines.is_empty())
            .then(|| lines.into_sorted_vec().into_iter().map(|(.., line)| line).collect()))
    }
}
