//! What the steps of one boot share: the world, the parameters, and the record so far.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use fstab::text::one_line;
use fstab::{DeviceTree, Fstab, Params};

use super::error::{Failure, Result};
use super::{Boot, Mapping, Mode, Mount, Options, Outcome, disks, keys, trust};
use crate::parallel::lock;
use crate::world::{FileKind, Level, World};
use crate::{avb, lp, modules};

/// The Android node nests as `fstab/vendor/dev`.
const DEVICE_TREE_DEPTH: usize = 3;

pub(crate) struct Flow<'w> {
    pub world: &'w dyn World,
    pub params: Params,
    /// `_a`, `_b` or empty.
    pub slot: String,
    pub options: Options,
    pub disks: disks::State,
    pub trust: OnceLock<Result<trust::Trust>>,
    record: Mutex<Record>,
}

#[derive(Default)]
pub(crate) struct Record {
    pub mode: Mode,
    pub modules: Vec<String>,
    pub module_failures: Vec<modules::load::Failure>,
    pub fstab: Option<(String, Fstab)>,
    pub super_metadata: Option<(String, lp::Metadata)>,
    /// Read ahead, and not yet judged.
    pub chain: Option<avb::Chain>,
    pub keys: keys::Kept,
    pub dsu: Option<String>,
    pub mappings: BTreeMap<String, Mapping>,
    pub mounts: Vec<Mount>,
    pub environment: Vec<(String, String)>,
    pub properties: Vec<(String, String)>,
    pub warnings: Vec<String>,
    pub failures: Vec<Failure>,
    /// When each phase ended; the first is the start.
    laps: Vec<(&'static str, Duration)>,
}

/// Reads the command line, bootconfig and the device tree.
pub fn read_params(world: &dyn World) -> Params {
    let text = |path| String::from_utf8_lossy(&world.read(path).unwrap_or_default()).into_owned();
    let params = Params::new(&text("/proc/cmdline"), &text("/proc/bootconfig"));
    let mut tree = DeviceTree::default();
    read_node(world, &params.device_tree_folder(), "", DEVICE_TREE_DEPTH, &mut tree);
    params.with_device_tree(tree)
}

fn read_node(world: &dyn World, root: &str, node: &str, depth: usize, tree: &mut DeviceTree) {
    for (name, kind) in world.list(&format!("{root}/{node}")).unwrap_or_default() {
        let path = format!("{node}{name}");
        match kind {
            FileKind::File => {
                tree.insert(&path, &world.read(&format!("{root}/{path}")).unwrap_or_default())
            }
            FileKind::Folder if depth > 1 => {
                read_node(world, root, &format!("{path}/"), depth - 1, tree)
            }
            _ => {}
        }
    }
}

impl<'w> Flow<'w> {
    pub fn new(world: &'w dyn World, options: Options) -> Self {
        let record = Record { laps: vec![("", world.now())], ..Record::default() };
        let params = read_params(world);
        Self {
            world,
            slot: params.slot_suffix(),
            params,
            options,
            disks: disks::State::default(),
            trust: OnceLock::new(),
            record: Mutex::new(record),
        }
    }

    /// Hold it only for one statement: most methods here take it too.
    pub fn record(&self) -> MutexGuard<'_, Record> {
        lock(&self.record)
    }

    pub fn in_recovery(&self) -> bool {
        self.world.exists("/system/bin/recovery") || self.world.exists("/sbin/recovery")
    }

    pub fn info(&self, line: &str) {
        self.world.log(Level::Info, &one_line(line));
    }

    pub fn warn(&self, line: String) {
        let line = one_line(&line);
        self.world.log(Level::Warn, &format!("warning: {line}"));
        self.record().warnings.push(line);
    }

    /// Notes a failure that ends the boot. The first is logged and saved at once, in case the kernel ends it sooner.
    pub fn fail(&self, failure: Failure) {
        let mut record = self.record();
        if !record.failures.contains(&failure) {
            record.failures.push(failure.clone());
            if record.failures.len() == 1 {
                // Other threads wait meanwhile, and so cannot trip dm-verity before the report is on disk.
                super::report_fatal(self.world, &failure);
            }
        }
    }

    /// Stops the boot at `failure`, unless further faults are wanted too.
    pub fn fail_or_go_on(&self, failure: Failure) -> Result<()> {
        self.fail(failure.clone());
        if self.options.keep_going { Ok(()) } else { Err(failure) }
    }

    pub fn has_failed(&self) -> bool {
        !self.record().failures.is_empty()
    }

    pub fn set_env(&self, name: &str, value: &str) {
        self.record().environment.push((name.to_owned(), value.to_owned()));
    }

    /// Ends a phase.
    pub fn lap(&self, phase: &'static str) {
        let now = self.world.now();
        self.record().laps.push((phase, now));
    }

    pub fn log_times(&self) {
        let laps = std::mem::take(&mut self.record().laps);
        let total = self
            .world
            .now()
            .saturating_sub(laps.first().map_or(Duration::ZERO, |(_, start)| *start));
        let mut line = format!("first stage done in {} ms:", millis(total));
        for ((_, start), (phase, end)) in laps.iter().zip(laps.iter().skip(1)) {
            let _ = write!(line, " {phase} {},", millis(end.saturating_sub(*start)));
        }
        self.info(line.trim_end_matches(','));
    }

    pub fn into_boot(self, outcome: Outcome) -> Boot {
        let record = self.record.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut by_number = BTreeMap::new();
        by_number
            .extend(record.mappings.into_values().map(|mapping| (mapping.device.minor, mapping)));
        Boot {
            outcome,
            params: self.params,
            mode: record.mode,
            modules: record.modules,
            fstab: record.fstab,
            super_metadata: record.super_metadata,
            vbmeta: self
                .trust
                .into_inner()
                .and_then(Result::ok)
                .map(|trust| trust.chain.links().to_vec())
                .unwrap_or_default(),
            dsu: record.dsu,
            mappings: by_number.into_values().collect(),
            mounts: record.mounts,
            environment: record.environment,
            properties: record.properties,
            warnings: record.warnings,
        }
    }
}

/// Two decimals, without the code that formats floats.
pub(crate) fn millis(time: Duration) -> String {
    format!(
        "{}.{:02}",
        time.as_secs() * 1000 + u64::from(time.subsec_millis()),
        time.subsec_micros() % 1000 / 10
    )
}
