use fastrand::Rng;
use fs_mgr::gpt::Gpt;
use images::disk::{Disk, DiskPartition};

use crate::{Folder, assert_fails, mixed_blocks};

const UUID: &str = "01234567-89ab-4def-8123-456789abcdef";

#[test]
fn fdisk_and_our_reader_find_the_partitions() {
    let (folder, content) = (Folder::new(), b"boot image".to_vec());
    for sector_size in [512, 4096] {
        let mut disk = Disk::new(sector_size);
        disk.partitions =
            vec![DiskPartition::new("boot_a", 5000), DiskPartition::new("x".repeat(36), 3 << 20)];
        disk.partitions[0].content = Some(&content);
        disk.partitions[1].guid = Some(UUID.to_uppercase());
        let places = disk.write(folder.path("disk")).unwrap();
        assert_eq!(
            places,
            [1 << 20..(1 << 20) + 5000u64.next_multiple_of(sector_size), 2 << 20..5 << 20]
        );

        let listing = folder.sh(&format!("fdisk -b {sector_size} -l -o Start,Name,UUID disk 2>&1"));
        let line =
            format!("{} {} {}", places[1].start / sector_size, "x".repeat(36), UUID.to_uppercase());
        assert!(
            listing.contains(&line)
                && !listing.contains("corrupt")
                && !listing.contains("mismatch"),
            "{listing}"
        );

        let mut image = folder.read("disk");
        assert!(image[1 << 20..].starts_with(&content));
        let primary = Gpt::read(&image).unwrap();
        assert_eq!((primary.sector_size, &primary.partitions[1].uuid[..]), (sector_size, UUID));
        image[..1 << 20].fill(0);
        assert_eq!(Gpt::read(&image).unwrap().partitions, primary.partitions);
    }
}

#[test]
fn an_impossible_disk_is_refused_and_not_written() {
    let (folder, content) = (Folder::new(), vec![1; 513]);
    let refused = |reason, change: &dyn Fn(&mut Disk)| {
        let mut disk = Disk::new(512);
        disk.partitions = vec![DiskPartition::new("a", 1024), DiskPartition::new("b", 1024)];
        disk.partitions[0].content = Some(&content);
        change(&mut disk);
        assert_fails(disk.write(folder.path("disk")), reason);
    };
    refused("512 or 4096", &|disk| disk.sector_size = 0);
    refused("has 513 bytes", &|disk| disk.partitions[0].size = 512);
    refused("36 characters", &|disk| disk.partitions[1].name = "x".repeat(37));
    refused("8-4-4-4-12", &|disk| disk.guid = Some("1234".into()));
    refused("given twice", &|disk| {
        disk.partitions.iter_mut().for_each(|part| part.guid = Some(UUID.into()))
    });
    refused("backup partition table", &|disk| disk.size = Some(2 << 20));
    assert_eq!(folder.sh("ls -A"), "");
}

#[test]
fn sparse_images_equal_those_of_img2simg_and_expand_again() {
    let (folder, mut random) = (Folder::new(), Rng::with_seed(11));
    for blocks in [1, 2, 7, 255, 256, 257, 700] {
        let data = mixed_blocks(&mut random, blocks);
        folder.write("raw", &data);
        images::sparse::write(&data, folder.path("ours")).unwrap();
        folder.sh("img2simg raw theirs; cmp ours theirs");
        images::sparse::expand(
            &images::ImageFile::open(folder.path("theirs")).unwrap(),
            folder.path("back"),
        )
        .unwrap();
        assert!(folder.read("back") == data);
    }
}
