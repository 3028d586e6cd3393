use ramdisk::{Architecture, BootImage, Compression, ImageKind, KernelFacts, KernelImage, Section};

use crate::{assert_refused, filter};

fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..][..value.len()].copy_from_slice(value);
}

fn with_strings(mut header: Vec<u8>) -> Vec<u8> {
    header.extend(b"Linux version %s (%s)\0Linux version 6.1.7-x (a@b) #1 SMP\n\0");
    header.extend(b"6.1.7-x SMP preempt mod_unload \0IKCFG_ST\0IKCFG_ST");
    header.extend(filter("gzip", b"CONFIG_EXT4_FS=y\n"));
    header.extend(b"IKCFG_ED");
    header
}

pub fn arm64_image() -> Vec<u8> {
    let mut header = vec![0; 64];
    put(&mut header, 24, &[0b1100]);
    put(&mut header, 56, b"ARMd");
    with_strings(header)
}

/// `packed` at `start`, located by an offset and a size at `fields`.
fn wrapped(start: usize, fields: usize, offset: u32, packed: &[u8]) -> Vec<u8> {
    let mut image = vec![0; start];
    put(&mut image, fields, &offset.to_le_bytes());
    put(&mut image, fields + 4, &u32::try_from(packed.len()).unwrap().to_le_bytes());
    [&image, packed].concat()
}

#[track_caller]
fn assert_reads(stored: &[u8], payload: &[u8], architecture: Architecture) -> KernelImage {
    let kernel = KernelImage::parse(stored).unwrap();
    assert_eq!((kernel.payload(), kernel.architecture()), (payload, architecture));
    assert_eq!(kernel.release(), Some("6.1.7-x"));
    assert_eq!(kernel.vermagic(), Some("6.1.7-x SMP preempt mod_unload"));
    assert_eq!(kernel.config().unwrap(), "CONFIG_EXT4_FS=y\n");
    assert_eq!(KernelFacts::scan(stored).unwrap(), *kernel);
    kernel
}

#[test]
fn arm64_images_are_read_in_every_wrapper() {
    let image = arm64_image();
    let size = u32::try_from(image.len()).unwrap().to_le_bytes().to_vec();
    let device_tree = b"\xd0\x0d\xfe\xed and more".to_vec();
    let mut zboot = wrapped(64, 8, 64, &filter("zstd", &image));
    put(&mut zboot, 0, b"MZ\0\0zimg");
    for stored in [
        image.clone(),
        [filter("gzip", &image), device_tree.clone()].concat(),
        [filter("lz4 -l", &image), size.clone()].concat(),
        [filter("lz4 -l", &image), size, device_tree.clone()].concat(),
        [filter("lz4", &image), device_tree].concat(),
        zboot,
    ] {
        assert_eq!(assert_reads(&stored, &image, Architecture::Aarch64).page_size(), Some(16384));
    }
}

#[test]
fn self_extracting_images_are_unpacked() {
    let mut header = vec![0; 64];
    put(&mut header, 0, b"\x7fELF\x02\x01");
    put(&mut header, 18, &[62]);
    let vmlinux = with_strings(header);
    let mut bz_image = wrapped(1024 + 16, 0x248, 16, &filter("xz --x86 --lzma2", &vmlinux));
    put(&mut bz_image, 0x1f1, &[1]);
    put(&mut bz_image, 0x202, b"HdrS");
    let kernel = assert_reads(&bz_image, &vmlinux, Architecture::X86_64);
    assert_eq!(kernel.compression(), Compression::Xz);
    assert_refused(KernelImage::parse(&bz_image[..1100]), "beyond the end");
    assert_refused(KernelImage::parse_within(&bz_image, 100), "limit of 100 bytes");

    let image = with_strings(Vec::new());
    let mut z_image = [&[0; 64][..], b"\x1f\x8b not it", &filter("gzip", &image)].concat();
    put(&mut z_image, 0x24, b"\x18\x28\x6f\x01");
    assert_reads(&z_image, &image, Architecture::Arm);
    assert_refused(KernelImage::parse(&filter("gzip", b"text")), "not a Linux kernel");
}

#[test]
fn strings_are_found_across_the_pieces_of_a_scan() {
    let header = &arm64_image()[..64];
    for start in ((1 << 20) - 160..(1 << 20) + 8).step_by(7) {
        let image = with_strings([header, &vec![0; start - 64]].concat());
        let image = [image, vec![0; 1 << 19]].concat();
        assert_reads(&image, &image, Architecture::Aarch64);
    }
}

#[test]
fn skimming_a_boot_image_leaves_out_its_kernel_and_tail() {
    let mut image = BootImage::new(ImageKind::Boot, 2, 2048).unwrap();
    image.set_section(Section::Kernel, [arm64_image(), vec![1; 5000]].concat()).unwrap();
    image.set_section(Section::Ramdisk, b"ramdisk".into()).unwrap();
    image.set_section(Section::Dtb, b"dtb".into()).unwrap();
    image.set_cmdline("a=b").unwrap();
    image.set_tail(vec![2; 9000]);
    let stored = image.encode();

    let (skimmed, kernel) = BootImage::skim(&stored[..]).unwrap();
    assert_eq!(kernel.unwrap().unwrap().release(), Some("6.1.7-x"));
    assert_eq!((skimmed.fragments(), skimmed.cmdline()), (image.fragments(), image.cmdline()));
    assert_eq!(
        [skimmed.section(Section::Dtb), skimmed.section(Section::Kernel), skimmed.tail()],
        [&b"dtb"[..], b"", b""]
    );
    for cut in [3000, 8195] {
        let expected = BootImage::parse(&stored[..cut]).unwrap_err().to_string();
        assert_refused(BootImage::skim(&stored[..cut]), &expected);
    }
}
