//! Boot parameters: the device tree, bootconfig and the kernel command line, in that precedence.

use nom::branch::alt;
use nom::bytes::complete::{take_till, take_till1};
use nom::character::complete::{char, multispace0, space0};
use nom::combinator::{iterator, opt, recognize};
use nom::multi::{many1_count, separated_list1};
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};

use crate::DeviceTree;

const PREFIX: &str = "androidboot.";
const DEFAULT_DEVICE_TREE: &str = "/proc/device-tree/firmware/android";

/// What the bootloader told the kernel. Keys are given without `androidboot.`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Params {
    /// The words as they stand, quotes and all.
    words: Vec<String>,
    cmdline: Vec<(String, String)>,
    bootconfig: Vec<(String, Vec<String>)>,
    device_tree: DeviceTree,
}

impl Params {
    /// Parses `/proc/cmdline`, and bootconfig as `/proc/bootconfig` or a vendor_boot image has it.
    pub fn new(cmdline: &str, bootconfig: &str) -> Self {
        let words: Vec<String> = iterator(cmdline.trim_ascii(), word).map(str::to_owned).collect();
        let pair = |word: &String| {
            let (key, value) = word.split_once('=').unwrap_or((word, ""));
            let unquote = |text: &str| {
                if text.contains('"') { text.replace('"', "") } else { text.to_owned() }
            };
            (unquote(key), unquote(value))
        };
        let mut params =
            Self { cmdline: words.iter().map(pair).collect(), words, ..Self::default() };
        params.take_bootconfig(bootconfig);
        params
    }

    fn take_bootconfig(&mut self, text: &str) {
        let mut places = std::collections::BTreeMap::new();
        for line in crate::text::content_lines(text) {
            let (left, right) = line.split_once('=').unwrap_or((line, ""));
            let key = left.trim_end_matches([':', '+']).trim_ascii();
            let values = values(right).map_or_else(
                |_| Vec::new(),
                |(_, values)| values.into_iter().map(str::to_owned).collect(),
            );
            let place = *places.entry(key).or_insert(self.bootconfig.len());
            match self.bootconfig.get_mut(place) {
                None => self.bootconfig.push((key.to_owned(), values)),
                Some((_, known)) if left.ends_with(':') => *known = values,
                Some((_, known)) if left.ends_with('+') => known.extend(values),
                Some(_) => {}
            }
        }
    }

    /// Adds the node that was found at [`Params::device_tree_folder`].
    #[must_use]
    pub fn with_device_tree(self, device_tree: DeviceTree) -> Self {
        Self { device_tree, ..self }
    }

    /// Where the kernel shows the device tree's Android node.
    pub fn device_tree_folder(&self) -> String {
        let chosen = self.passed("android_dt_dir").filter(|folder| !folder.is_empty());
        chosen.as_deref().unwrap_or(DEFAULT_DEVICE_TREE).trim_end_matches('/').to_owned()
    }

    /// The device tree's Android node; empty where there is none.
    pub fn device_tree(&self) -> &DeviceTree {
        &self.device_tree
    }

    /// A parameter from the first source that has it. On the command line the first of several wins.
    pub fn get(&self, key: &str) -> Option<String> {
        self.device_tree
            .get(key)
            .filter(|_| self.device_tree.is_compatible())
            .map(str::to_owned)
            .or_else(|| self.passed(key))
    }

    fn passed(&self, key: &str) -> Option<String> {
        self.in_bootconfig(key)
            .map(|values| values.join(","))
            .or_else(|| self.on_cmdline(key).next().map(str::to_owned))
    }

    fn in_bootconfig(&self, key: &str) -> Option<&[String]> {
        self.bootconfig
            .iter()
            .find(|(known, _)| known.strip_prefix(PREFIX) == Some(key))
            .map(|(_, values)| &values[..])
    }

    fn on_cmdline<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a str> {
        self.cmdline
            .iter()
            .filter(move |(known, _)| known.strip_prefix(PREFIX) == Some(key))
            .map(|(_, value)| value.as_str())
    }

    /// Whether any source, whatever its precedence, gives `key` this value. AOSP reads the boot modes so.
    pub fn any_is(&self, key: &str, value: &str) -> bool {
        self.get(key).is_some_and(|found| found == value)
            || self.in_bootconfig(key).is_some_and(|found| found == [value])
            || self.on_cmdline(key).any(|found| found == value)
    }

    /// A parameter for which AOSP lets the command line win: those of the fatal path.
    pub fn get_cmdline_first(&self, key: &str) -> Option<String> {
        self.on_cmdline(key).next().map(str::to_owned).or_else(|| self.get(key))
    }

    /// Whether the command line has the kernel's own parameter `key`, such as `console`.
    pub fn has_kernel_parameter(&self, key: &str) -> bool {
        self.cmdline.iter().any(|(known, _)| known == key)
    }

    /// `_a` or `_b`; empty on a device without slots.
    pub fn slot_suffix(&self) -> String {
        self.get("slot_suffix").unwrap_or_default()
    }

    /// Whether the bootloader is unlocked. A device that does not say counts as locked.
    pub fn is_unlocked(&self) -> bool {
        self.get("verifiedbootstate").is_some_and(|state| state == "orange")
    }

    /// The controllers that hold the boot disks; `None` leaves it to [`crate::Fstab::boot_devices`].
    pub fn boot_devices(&self) -> Option<Vec<String>> {
        // A device's path may hold a comma, which only bootconfig's lists and the singular key can carry.
        if let Some(values) =
            self.in_bootconfig("boot_devices").or_else(|| self.in_bootconfig("boot_device"))
        {
            return Some(
                values
                    .iter()
                    .flat_map(|value| value.split(' '))
                    .map(|device| device.trim_end_matches(',').to_owned())
                    .collect(),
            );
        }
        if let Some(list) =
            self.on_cmdline("boot_devices").next().or_else(|| self.device_tree.get("boot_devices"))
        {
            return Some(list.split(',').map(str::to_owned).collect());
        }
        Some(self.on_cmdline("boot_device").map(str::to_owned).collect::<Vec<_>>())
            .filter(|devices| !devices.is_empty())
    }

    /// The GPT UUID of a partition on the boot disk. On the command line the last of several wins.
    pub fn boot_part_uuid(&self) -> Option<String> {
        let uuid = self.in_bootconfig("boot_part_uuid").map(|values| values.join(","));
        uuid.or_else(|| self.on_cmdline("boot_part_uuid").last().map(str::to_owned))
            .filter(|uuid| !uuid.is_empty())
    }

    /// Pairs of a kernel name and the partition name that it stands for, from `vdb,metadata;vdc,userdata`.
    pub fn partition_map(&self) -> Vec<(String, String)> {
        let lists = self
            .on_cmdline("partition_map")
            .map(str::to_owned)
            .chain(self.in_bootconfig("partition_map").map(|values| values.join(",")));
        let lists: Vec<String> = lists.collect();
        let pairs =
            lists.iter().flat_map(|list| list.split(';')).filter_map(|pair| pair.split_once(','));
        pairs
            .filter(|(_, name)| !name.contains(','))
            .map(|(device, name)| (device.to_owned(), name.to_owned()))
            .collect()
    }

    /// Each `module.option=value` of the command line, as the module and the option with its quotes.
    pub fn module_options(&self) -> impl Iterator<Item = (&str, &str)> {
        let options = self.words.iter().filter_map(|word| word.split_once('.'));
        options.filter(|(module, option)| {
            !module.is_empty()
                && !module.contains(['=', '"'])
                && option.find('=').is_some_and(|at| at > 0)
        })
    }

    /// Every `androidboot.` key of bootconfig and the command line, once, with the value in force.
    pub fn all(&self) -> Vec<(String, String)> {
        let mut all = std::collections::BTreeMap::new();
        let bootconfig = self.bootconfig.iter().map(|(key, values)| (key, values.join(",")));
        for (key, value) in
            bootconfig.chain(self.cmdline.iter().map(|(key, value)| (key, value.clone())))
        {
            if let Some(key) = key.strip_prefix(PREFIX) {
                let overriding =
                    self.device_tree.get(key).filter(|_| self.device_tree.is_compatible());
                all.entry(key.to_owned()).or_insert(overriding.map_or(value, str::to_owned));
            }
        }
        all.into_iter().collect()
    }
}

fn quoted<'a>(
    quote: char,
) -> impl Parser<&'a str, Output = &'a str, Error = nom::error::Error<&'a str>> {
    // An open quote runs to the end, as in the kernel.
    delimited(char(quote), take_till(move |found| found == quote), opt(char(quote)))
}

fn word(input: &str) -> IResult<&str, &str> {
    preceded(
        multispace0,
        recognize(many1_count(alt((
            quoted('"'),
            take_till1(|found: char| found == '"' || found.is_ascii_whitespace()),
        )))),
    )
    .parse(input)
}

fn values(input: &str) -> IResult<&str, Vec<&str>> {
    let bare = take_till(|found| matches!(found, ',' | '#'))
        .map(|value: &str| value.trim_ascii().trim_end_matches(';'));
    separated_list1(char(','), delimited(space0, alt((quoted('"'), quoted('\''), bare)), space0))
        .parse(input)
}
