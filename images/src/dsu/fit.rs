//! Whether a package on offer fits a device, by the rules of Android's DSU loader.

use std::collections::BTreeMap;

use super::descriptor::{Image, RELEASE_OF_Q, VNDK_OF_Q, patch_level, version};

/// For each fact, the property that the loader reads, and then those of a build.prop that say the
/// same: Android derives some properties only at run time.
const CPU_ABI: &[&str] = &[
    "ro.product.cpu.abi",
    "ro.product.cpu.abilist",
    "ro.vendor.product.cpu.abilist",
    "ro.system.product.cpu.abilist",
];
const RELEASE: &[&str] = &["ro.system.build.version.release", "ro.build.version.release"];
const VNDK: &[&str] = &["ro.vndk.version"];
const PATCH_LEVEL: &[&str] = &["ro.build.version.security_patch"];

/// What is known about a device.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Device {
    /// Its system properties.
    pub properties: BTreeMap<String, String>,
    /// The SHA-1 fingerprints of the keys that it trusts for a DSU, if known.
    pub keys: Option<Vec<String>>,
}

impl Device {
    /// The architecture and release that a system with these properties would be offered with.
    pub fn as_image(&self) -> Image {
        Image {
            cpu_abi: self.first_of(CPU_ABI).and_then(|(_, list)| primary_abi(list)),
            os_version: self.first_of(RELEASE).and_then(|(_, text)| version(text, RELEASE_OF_Q)),
            ..Image::default()
        }
    }

    fn first_of<'a>(&self, names: &[&'a str]) -> Option<(&'a str, &String)> {
        names.iter().find_map(|name| {
            Some((*name, self.properties.get(*name).filter(|value| !value.is_empty())?))
        })
    }
}

/// How an image compares with a device.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fit {
    /// Each reason why the image does not fit.
    pub mismatches: Vec<String>,
    /// Each demand of the image that too little is known to check.
    pub unchecked: Vec<String>,
}

impl Fit {
    /// The device's side of the comparison `what`, or a note that it is missing.
    fn fact<T>(
        &mut self,
        what: &str,
        device: &Device,
        names: &[&str],
        read: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let found = device.first_of(names);
        let fact = found.and_then(|(_, value)| read(value));
        if fact.is_none() {
            self.unchecked.push(match found {
                Some((name, value)) => format!("{what}: the device's {name}={value} is malformed"),
                None => format!("{what}: the device's {} is not known", names[0]),
            });
        }
        fact
    }
}

impl Image {
    /// Compares each of this image's attributes with the device.
    pub fn fit(&self, device: &Device) -> Fit {
        let mut fit = Fit { mismatches: self.faults.clone(), unchecked: Vec::new() };
        if let Some(offered) = &self.cpu_abi
            && let Some(abi) = fit.fact("cpu_abi", device, CPU_ABI, primary_abi)
            && *offered != abi
        {
            fit.mismatches.push(format!("cpu_abi {offered} is not the device's {abi}"));
        }
        if let Some(offered) = self.os_version
            && let Some(release) =
                fit.fact("os_version", device, RELEASE, |text| version(text, RELEASE_OF_Q))
            && offered < release
        {
            fit.mismatches
                .push(format!("os_version {offered} is older than the device's {release}"));
        }
        if let Some(offered) = &self.vndk
            && let Some(vndk) = fit.fact("vndk", device, VNDK, |text| version(text, VNDK_OF_Q))
            && !offered.contains(&vndk)
        {
            fit.mismatches.push(format!("vndk {offered:?} lacks the device's {vndk}"));
        }
        if let Some(offered) = &self.spl
            && let Some(level) = fit.fact("spl", device, PATCH_LEVEL, patch_level)
            && *offered < level
        {
            fit.mismatches.push(format!("spl {offered} is older than the device's {level}"));
        }
        match (&self.pubkey, &device.keys) {
            (Some(_), None) => fit.unchecked.push("pubkey: the device's keys are not known".into()),
            (Some(offered), Some(keys)) if !keys.contains(offered) => {
                let keys = if keys.is_empty() { "it has none".to_owned() } else { keys.join(", ") };
                fit.mismatches
                    .push(format!("pubkey {offered} is not a key of the device ({keys})"));
            }
            _ => {}
        }
        fit
    }
}

fn primary_abi(list: &str) -> Option<String> {
    let abi = list.split(',').next()?.trim().to_ascii_lowercase();
    Some(if abi.starts_with("aarch64") { "arm64-v8a".to_owned() } else { abi })
}
