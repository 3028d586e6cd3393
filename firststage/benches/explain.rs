//! What `firststage explain` costs on a sparse 8 GiB super, and whether the boot flow's cost grows
//! linearly. It exits with 1 if a budget is exceeded.

#[path = "../tests/common/mod.rs"]
mod common;

use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{env, fs, io};

use common::{CONFIG, MAGIC, Rig, explain_folder, kernel_image};
use firststage::explanation::{self, Verdict};
use firststage::world::ImageWorld;
use fs_mgr::boot::{self, Outcome};
use fs_mgr::volume::Volume;
use ramdisk::{BootImage, Section};

const TIME_BUDGET: Duration = Duration::from_secs(1);
const MEMORY_BUDGET_KIB: u64 = 64 << 10;
/// Ten times the input; a quadratic cost would give a hundred.
const RATIO_BUDGET: f64 = 20.0;
const RUNS: usize = 7;
const SAMPLE: Duration = Duration::from_millis(500);
/// The size of Android's generic kernel image.
const KERNEL_SIZE: usize = 36 << 20;
const BLOCK: u64 = 4096;
/// Each is a chunk of the sparse image, as is the gap after it. Factory images have a few thousand.
const SCATTERED_BLOCKS: u64 = 50_000;
/// Set for the process that is measured.
const FOLDER_VARIABLE: &str = "FIRSTSTAGE_BENCH_FOLDER";

fn main() -> ExitCode {
    if let Some(folder) = env::var_os(FOLDER_VARIABLE) {
        explain_and_print_usage(folder.as_ref());
        return ExitCode::SUCCESS;
    }
    let met = [
        sparse_super(),
        growth("logical partitions", 70, partitions),
        growth("extents", 50_000, extents),
        growth("modules", 5_000, modules),
    ];
    ExitCode::from(u8::from(met.contains(&false)))
}

fn median(mut run: impl FnMut()) -> Duration {
    let mut times = [(); RUNS].map(|()| {
        let started = Instant::now();
        run();
        started.elapsed()
    });
    times.sort_unstable();
    times[RUNS / 2]
}

/// Of this thread, so that a busy machine does not bend a ratio.
fn processor_time() -> Duration {
    let figures = fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    Duration::from_nanos(figures.split(' ').next().unwrap().parse().unwrap())
}

/// A process of its own, so that its peak memory is not the builder's.
fn explain_and_print_usage(folder: &Path) {
    let explanation = explain_folder(folder);
    let report = explanation::report(&explanation, Default::default());
    assert_eq!(explanation.verdict, Verdict::Boots, "{report}");
    let figure = |file: &str, key: &str| {
        let text = fs::read_to_string(file).unwrap();
        text.split_once(key).unwrap().1.split_whitespace().next().unwrap().to_owned()
    };
    println!("{} {}", figure("/proc/self/status", "VmHWM:"), figure("/proc/self/io", "wchar:"));
}

fn sparse_super() -> bool {
    let sizes = ["system", "vendor", "product"]
        .map(|name| format!("partitions.{name} = {{ size = '2G', files.filler.noise = '32M' }}\n"));
    let rig = Rig::new(&format!("super.size = '8G'\n{}", sizes.concat()));
    let folder = rig.folder();
    let (image, boot) = (folder.join("super.img"), folder.join("boot.img"));
    images::sparse::write(&Scattered(rig.built.partition("super").unwrap()), &image).unwrap();
    let mut kernel = vec![0; KERNEL_SIZE];
    fastrand::Rng::with_seed(1).fill(&mut kernel);
    let strings = kernel_image(MAGIC, CONFIG, 4);
    kernel[..strings.len()].copy_from_slice(&strings);
    let mut boot_image = BootImage::parse(&fs::read(&boot).unwrap()).unwrap();
    boot_image.set_section(Section::Kernel, kernel).unwrap();
    images::write_file(&boot, &boot_image.encode()).unwrap();

    let (mut peak_kib, mut written) = (0, 0);
    let time = median(|| {
        let output = Command::new(env::current_exe().unwrap())
            .env(FOLDER_VARIABLE, &folder)
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let text = String::from_utf8(output.stdout).unwrap();
        let figures: Vec<u64> = text.split_whitespace().map(|word| word.parse().unwrap()).collect();
        (peak_kib, written) = (peak_kib.max(figures[0]), written.max(figures[1]));
    });
    let one_read =
        median(|| _ = io::copy(&mut fs::File::open(&image).unwrap(), &mut io::sink()).unwrap());
    println!(
        "sparse 8 GiB super: {time:.1?} ({:.2} x one read of its {} MiB file), peak memory {:.1} MiB, {written} bytes written",
        time.div_duration_f64(one_read),
        image.metadata().unwrap().len() >> 20,
        peak_kib as f64 / 1024.0,
    );
    time < TIME_BUDGET && peak_kib < MEMORY_BUDGET_KIB && written == 0
}

/// A super whose free end has data in every other block.
struct Scattered(Box<dyn Volume>);

impl Volume for Scattered {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buffer, offset)?;
        let first =
            offset.max(self.size() - 2 * SCATTERED_BLOCKS * BLOCK).next_multiple_of(2 * BLOCK);
        let marks = (first..offset + buffer.len() as u64).step_by(8192);
        marks.for_each(|mark| buffer[usize::try_from(mark - offset).unwrap()] = 1);
        Ok(())
    }
}

/// Times the boot flow on a device with `count` of something, and with a tenth of that.
fn growth(what: &str, count: usize, build: fn(usize) -> Rig) -> bool {
    let [usual, tenfold] = [count / 10, count].map(|count| {
        let device = build(count).device();
        let (started, mut boots) = (processor_time(), 0);
        while processor_time() - started < SAMPLE {
            let boot = boot::run(&ImageWorld::new(&device), Default::default());
            assert_eq!(boot.outcome, Outcome::SecondStage);
            boots += 1;
        }
        (processor_time() - started) / boots
    });
    let ratio = tenfold.div_duration_f64(usual);
    println!(
        "{count} {what}: {tenfold:.1?} of processor time, {ratio:.1} x that of {}",
        count / 10
    );
    ratio < RATIO_BUDGET
}

fn partitions(count: usize) -> Rig {
    // The default device has three.
    Rig::new(
        &(3..count).map(|number| format!("partitions.part{number} = {{}}\n")).collect::<String>(),
    )
}

fn extents(count: usize) -> Rig {
    Rig::new(&format!("super.metadata_size = '2M'\npartitions.vendor.extents = {count}"))
}

/// Each needs the one at half its number, so the chains are as deep as real ones.
fn modules(count: usize) -> Rig {
    let names: Vec<String> = (0..count).map(|number| format!("module{number}")).collect();
    let line = |number: usize| {
        let needs = std::iter::successors(Some(number), |&above| (above > 0).then_some(above / 2));
        format!(
            "module{number}.ko:{}\n",
            needs.skip(1).map(|need| format!(" module{need}.ko")).collect::<String>()
        )
    };
    let rig =
        Rig::new("").modules("/lib/modules", &names.iter().map(String::as_str).collect::<Vec<_>>());
    rig.file("/lib/modules/modules.dep", (0..count).map(line).collect::<String>())
}
