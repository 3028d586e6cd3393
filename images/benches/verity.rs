//! Signs a 1 GiB image beside `veritysetup format`, checks that the bytes are the same, and prints
//! the ratio of the times and our peak memory. Then shows how the cost grows up to 10 GiB. Each
//! run is a process of its own.

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use fs_mgr::avb::{HashKind, Vbmeta};
use fs_mgr::volume::Volume;
use images::ImageFile;
use images::avb::{HashtreeFooter, Signer, VbmetaSpec};
use images::keys::TestKey;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const IMAGE_MIB: u64 = 1024;
const MEMORY_TARGET_MIB: u64 = 256;
const SALT: [u8; 32] = [0x5a; 32];

struct Case {
    name: &'static str,
    hash: HashKind,
    fec_roots: u32,
    /// The fastest of this many runs counts, on both sides.
    runs: usize,
    target: f64,
}

const CASES: [Case; 3] = [
    Case { name: "hash tree, SHA-256", hash: HashKind::Sha256, fec_roots: 0, runs: 5, target: 0.7 },
    Case { name: "hash tree, SHA-1", hash: HashKind::Sha1, fec_roots: 0, runs: 5, target: 0.7 },
    Case { name: "hash tree and FEC", hash: HashKind::Sha256, fec_roots: 2, runs: 2, target: 0.15 },
];

fn main() -> Result<()> {
    if let [_, mode, case, image] = &std::env::args().collect::<Vec<_>>()[..]
        && mode == "sign"
    {
        return sign(&CASES[case.parse::<usize>()?], image);
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let image = random_image(&folder.path().join("image"))?;
    println!(
        "{IMAGE_MIB} MiB of random data, in the page cache, on {} cores",
        rayon::current_num_threads()
    );
    for index in 0..CASES.len() {
        measure(index, &image, folder.path())?;
    }
    growth(&image, folder.path())
}

/// Signs with FEC at two sizes. To spare the disk, only one mebibyte in sixteen is data, and the rest are holes.
fn growth(image: &File, folder: &Path) -> Result<()> {
    let mut mebibyte = vec![0; 1 << 20];
    fastrand::Rng::with_seed(2).fill(&mut mebibyte);
    let mut times = Vec::new();
    for mib in [IMAGE_MIB, 10 * IMAGE_MIB] {
        image.set_len(0)?;
        image.set_len(mib << 20)?;
        (0..mib).step_by(16).try_for_each(|place| image.write_all_at(&mebibyte, place << 20))?;
        let (seconds, peak_mib) = sign_apart(CASES.len() - 1, folder)?;
        times.push(seconds);
        println!(
            "hash tree and FEC of {mib} MiB with holes: {seconds:.2} s, {:.1} x the first, peak {peak_mib} MiB",
            seconds / times[0]
        );
    }
    Ok(())
}

/// The seconds and the peak MiB of signing `image` in `folder` as case `index` says.
fn sign_apart(index: usize, folder: &Path) -> Result<(f64, u64)> {
    let mut command = Command::new(std::env::current_exe()?);
    let (seconds, peak_kib) =
        timed(command.current_dir(folder).args(["sign", &index.to_string(), "image"]))?;
    Ok((seconds, peak_kib.trim().parse::<u64>()?.div_ceil(1024)))
}

/// Random, because blocks of zeros are not hashed.
fn random_image(path: &Path) -> Result<File> {
    let mut file = File::create(path)?;
    let (mut random, mut mebibyte) = (fastrand::Rng::with_seed(1), vec![0; 1 << 20]);
    for _ in 0..IMAGE_MIB {
        random.fill(&mut mebibyte);
        file.write_all(&mebibyte)?;
    }
    file.sync_all()?;
    Ok(file)
}

fn measure(index: usize, image: &File, folder: &Path) -> Result<()> {
    let case = &CASES[index];
    let mut theirs = Command::new("veritysetup");
    theirs.current_dir(folder).args(["format", "image", "tree", "--no-superblock"]);
    theirs.args(["--hash", case.hash.name(), "--salt", &fs_mgr::hex::encode(&SALT)]);
    if case.fec_roots > 0 {
        theirs.args(["--fec-device", "fec", "--fec-roots", &case.fec_roots.to_string()]);
    }

    let (mut our_time, mut their_time, mut peak_mib) = (f64::MAX, f64::MAX, 0);
    for _ in 0..case.runs {
        image.set_len(IMAGE_MIB << 20)?;
        fs::write(folder.join("tree"), "")?;
        fs::write(folder.join("fec"), "")?;
        their_time = their_time.min(timed(&mut theirs)?.0);
        let (seconds, mib) = sign_apart(index, folder)?;
        our_time = our_time.min(seconds);
        peak_mib = peak_mib.max(mib);
    }
    compare_bytes(folder)?;

    let ratio = our_time / their_time;
    let verdict =
        if ratio <= case.target && peak_mib < MEMORY_TARGET_MIB { "met" } else { "MISSED" };
    println!(
        "{:<20}{our_time:6.2} s, veritysetup {their_time:5.2} s: {ratio:.3} x, the same bytes, peak {peak_mib} MiB \
         (target {} x and {MEMORY_TARGET_MIB} MiB: {verdict})",
        case.name, case.target
    );
    Ok(())
}

/// The seconds that `command` takes, and what it prints.
fn timed(command: &mut Command) -> Result<(f64, String)> {
    let start = Instant::now();
    let output = command.output().map_err(|error| format!("cannot run {command:?}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok((start.elapsed().as_secs_f64(), String::from_utf8(output.stdout)?))
}

fn compare_bytes(folder: &Path) -> Result<()> {
    let image = ImageFile::open(folder.join("image"))?;
    let (vbmeta, _) = Vbmeta::find(&image)?;
    let tree = vbmeta.contents().hashtree("system").ok_or("no hash tree was written")?;
    for (name, offset, size) in
        [("tree", tree.tree_offset, tree.tree_size), ("fec", tree.fec_offset, tree.fec_size)]
    {
        if image.read_vec(offset, size.try_into()?)? != fs::read(folder.join(name))? {
            return Err(format!("our {name} differs from veritysetup's").into());
        }
    }
    Ok(())
}

/// What `firststage avb add_hashtree_footer` does. Prints the peak memory in KiB.
fn sign(case: &Case, image: &str) -> Result<()> {
    let mut footer = HashtreeFooter::new("system");
    (footer.hash, footer.fec_roots, footer.salt) = (case.hash, case.fec_roots, Some(SALT.to_vec()));
    footer.sign_file(image, &VbmetaSpec::signed_by(Signer::new(TestKey::Rsa2048.private_key())))?;
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    println!("{}", peak.ok_or("the kernel does not tell the peak memory")?);
    Ok(())
}
