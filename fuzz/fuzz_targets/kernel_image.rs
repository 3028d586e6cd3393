#![no_main]

//! Kernel images, modules, and the ELF files that both may be.

use firststage_fuzz::{UNPACK_LIMIT, accepted, put, target};
use ramdisk::{Compression, Elf, KernelImage, ModInfo};

target!(seeds, check);

fn patched(mut bytes: Vec<u8>, patches: &[(usize, &[u8])]) -> Vec<u8> {
    patches.iter().for_each(|(offset, value)| put(&mut bytes, *offset, value).unwrap());
    bytes
}

fn seeds() -> Vec<Vec<u8>> {
    let gzip = |data: &[u8]| Compression::Gzip.compress(data).unwrap();
    let strings = b"Linux version 6.1.0 (a@b)\x006.1.0 SMP mod_unload \0IKCFG_ST";
    let image = patched([&[0; 64][..], strings, &gzip(b"CONFIG_A=y\n")].concat(), &[(56, b"ARMd")]);
    let wrapped = |start: usize, size_at: usize, patches| {
        let size = u32::try_from(gzip(&image).len()).unwrap().to_le_bytes();
        patched(patched([vec![0; start], gzip(&image)].concat(), patches), &[(size_at, &size)])
    };
    // One section, at 128, that holds its own name.
    let info =
        b".modinfo\0name=a\0depends=b,c\0alias=d\0softdep=pre: e post: f\0vermagic=6.1.0 SMP \0";
    let size = [u8::try_from(info.len()).unwrap()];
    let header: [(usize, &[u8]); 6] = [
        (0, b"\x7fELF\x02\x01"),
        (18, &[62]),
        (40, &[64]),
        (58, &[64, 0, 1]),
        (88, &[128]),
        (96, &size),
    ];
    vec![
        patched([&[0; 128][..], info].concat(), &header),
        wrapped(1024, 0x24c, &[(0x1f1, &[1]), (0x202, b"HdrS")]),
        wrapped(64, 12, &[(0, b"MZ\0\0zimg\x40")]),
        wrapped(64, 0, &[(0x24, b"\x18\x28\x6f\x01")]),
        [b"UNCOMPRESSED_IMG\0\0\0\0", &image[..]].concat(),
        Compression::Lz4.compress(&image).unwrap(),
        Compression::Zstd.compress(&image).unwrap(),
        image.clone(),
    ]
}

fn check(input: &[u8]) {
    if let Some(kernel) = accepted(KernelImage::parse_within(input, UNPACK_LIMIT)) {
        assert!(kernel.payload().len() <= UNPACK_LIMIT);
        assert!(kernel.vermagic().is_none_or(|magic| magic.starts_with(kernel.release().unwrap())));
    }
    if let Some(elf) = Elf::parse(input) {
        let _ = (elf.linker(), elf.is_cut_short());
        accepted(ModInfo::parse(input));
    }
}
