use fastrand::Rng;
use fs_mgr::lp::{self, Extent, Metadata};
use fs_mgr::volume::Volume;
use images::ImageFile;
use images::super_image::{
    BlockDevice, Format, Group, Layout, Partition, unpack, write_empty, write_image,
};

use crate::{Folder, assert_fails, mixed_blocks};

fn layout(devices: &[u64], partitions: &[u64]) -> Layout {
    let mut layout = Layout::new(
        (0..).zip(devices).map(|(n, size)| BlockDevice::new(format!("d{n}"), *size)).collect(),
    );
    layout.partitions =
        (0..).zip(partitions).map(|(n, size)| Partition::new(format!("p{n}"), *size)).collect();
    layout
}

#[test]
fn a_partition_starts_aligned_and_spills_onto_the_next_device() {
    let metadata = layout(&[4 << 20, 4 << 20], &[1, 0, 3 << 20]).build().unwrap();
    let linear = |sectors, device, start| Extent::Linear { sectors, device, start };
    let extents: Vec<_> =
        metadata.partitions.into_iter().map(|partition| partition.extents).collect();
    assert_eq!(
        extents,
        [vec![linear(8, 0, 2048)], vec![], vec![linear(4096, 0, 4096), linear(2048, 1, 2048)]]
    );
}

#[test]
fn random_layouts_come_back_from_raw_and_sparse_images() {
    let (folder, mut random) = (Folder::new(), Rng::with_seed(12));
    for _ in 0..20 {
        let blocks: Vec<usize> = (0..random.usize(1..5)).map(|_| random.usize(..90)).collect();
        let mut contents: Vec<_> =
            blocks.into_iter().map(|count| mixed_blocks(&mut random, count)).collect();
        contents[0].extend(b"less than a block");
        let sizes: Vec<u64> =
            contents.iter().map(|content| content.size() + random.u64(..9000)).collect();
        let mut layout = layout(&[512 << 10, 128 << 10, 2 << 20][random.usize(..3)..], &sizes);
        layout
            .devices
            .iter_mut()
            .for_each(|device| device.alignment = random.choice([0, 4096, 12288, 65536]).unwrap());
        (layout.metadata_size, layout.metadata_slots) = (random.u32(1000..9000), random.u32(1..4));
        (layout.virtual_ab, layout.auto_slot_suffixing) = (random.bool(), random.bool());
        let metadata = layout.build().unwrap();

        let names = layout.partitions.iter().map(|partition| &partition.name[..]);
        let named: Vec<_> =
            names.zip(contents.iter().map(|content| content as &dyn Volume)).collect();
        let paths = |kind| {
            (0..layout.devices.len())
                .map(|n| folder.path(&format!("{kind}{n}")))
                .collect::<Vec<_>>()
        };
        write_image(&metadata, &named, &paths("raw"), Format::Raw).unwrap();
        write_image(&metadata, &named, &paths("sparse"), Format::Sparse).unwrap();
        (0..layout.devices.len()).for_each(|n| {
            _ = folder.sh(&format!("simg2img sparse{n} expanded; cmp expanded raw{n}"))
        });

        let devices: Vec<_> =
            paths("sparse").iter().map(|path| ImageFile::open(path).unwrap()).collect();
        for offset in
            (0..layout.metadata_slots).flat_map(|slot| metadata.geometry.metadata_offsets(slot))
        {
            assert_eq!(
                Metadata::read_at(&devices[0], metadata.geometry, offset).unwrap(),
                metadata
            );
        }
        let files =
            unpack(&metadata, &Vec::from_iter(&metadata.partitions), &devices, &folder.path("out"))
                .unwrap();
        for ((file, mut content), size) in files.iter().zip(contents).zip(sizes) {
            content.resize(size.next_multiple_of(4096).try_into().unwrap(), 0);
            assert!(std::fs::read(file).unwrap() == content);
        }
    }
}

#[test]
fn fifty_thousand_extents_in_reverse_are_written_and_unpacked() {
    let (folder, content) = (Folder::new(), mixed_blocks(&mut Rng::with_seed(13), 6250));
    let mut layout = layout(&[40 << 20], &[content.size()]);
    (layout.metadata_size, layout.metadata_slots) = (2 << 20, 1);
    let mut metadata = layout.build().unwrap();
    let extents =
        (0..50_000).rev().map(|n| Extent::Linear { sectors: 1, device: 0, start: 16384 + n });
    metadata.partitions[0].extents = extents.collect();
    write_image(&metadata, &[("p0", &content)], &[folder.path("super")], Format::Raw).unwrap();
    unpack(
        &metadata,
        &[&metadata.partitions[0]],
        &[ImageFile::open(folder.path("super")).unwrap()],
        &folder.path(""),
    )
    .unwrap();
    assert!(folder.read("p0.img") == content);
}

#[test]
fn each_version_is_written() {
    let folder = Folder::new();
    for minor_version in 0..=2 {
        let mut metadata = layout(&[4 << 20], &[4096]).build().unwrap();
        metadata.minor_version = minor_version;
        metadata.partitions[0].attributes |=
            if minor_version > 0 { lp::Partition::UPDATED } else { 0 };
        write_empty(&metadata, folder.path("empty")).unwrap();
        assert_eq!(Metadata::read_image(&folder.read("empty")).unwrap(), metadata);
    }
}

#[test]
fn an_impossible_layout_names_its_cause() {
    let refused = |reason, change: &dyn Fn(&mut Layout)| {
        let mut layout = layout(&[4 << 20], &[1 << 20, 1 << 20]);
        change(&mut layout);
        assert_fails(layout.build(), reason);
    };
    refused("'p1' needs 3145728 bytes, and only 2097152 are left", &|layout| {
        layout.partitions[1].size = 3 << 20
    });
    refused("at most", &|layout| layout.partitions[1].size = u64::MAX);
    refused("'p0' is given twice", &|layout| layout.partitions[1].name = "p0".into());
    refused("cannot name a partition", &|layout| layout.partitions[1].name = "../p".into());
    refused("no group \"main\"", &|layout| layout.partitions[1].group = "main".into());
    refused("needs at least 1052672", &|layout| layout.devices[0].size = 1 << 20);
    refused("not a multiple of 4096", &|layout| layout.devices[0].size += 512);
    refused("'p1' takes group 'main' to 2097152", &|layout| {
        layout.groups.push(Group::new("main", 1 << 20));
        layout.partitions.iter_mut().for_each(|partition| partition.group = "main".into());
    });
}

#[test]
fn unpacking_writes_nothing_for_a_name_that_escapes_or_an_image_cut_short() {
    let folder = Folder::new();
    let mut metadata = layout(&[4 << 20], &[4096, 4096]).build().unwrap();
    let device = [ImageFile::open(folder.write("super", vec![0; 2 << 20])).unwrap()];
    let attempt = |metadata: &Metadata| {
        unpack(metadata, &Vec::from_iter(&metadata.partitions), &device, &folder.path("out"))
    };
    assert_fails(attempt(&metadata), "partition 'p1' ends at byte 2101248");
    metadata.partitions[0].name = "../escape".into();
    assert_fails(attempt(&metadata), "cannot name a file");
    assert_eq!(folder.sh("ls -A"), "super\n");
}
