use std::fs;
use std::path::Path;

use ramdisk::{Elf, ModInfo, ModuleTree, Tree};

use crate::{assert_refused, shell, text};

/// Assembles a module at `path` whose .modinfo has the `;`-separated `fields`.
pub fn make_module(root: &Path, path: &str, fields: &str) -> Vec<u8> {
    let strings: String = fields.split(';').map(|field| format!(".asciz \"{field}\"\n")).collect();
    fs::write(root.join("module.s"), format!(".section .modinfo,\"a\"\n{strings}")).unwrap();
    shell(root, &format!("mkdir -p $(dirname {path}); cc -c module.s -o {path}; cat {path}"))
}

fn select(root: &Path, names: &[&str]) -> Result<Tree, ramdisk::ModuleError> {
    let mut tree = Tree::new();
    ModuleTree::open(root)?.select(names)?.add_to(&mut tree).unwrap();
    Ok(tree)
}

#[test]
fn modinfo_agrees() {
    let work = tempfile::tempdir().unwrap();
    let fields =
        "name=a_b;depends=c,d-e;alias=x*;alias=y;softdep=pre: p q post: r;vermagic=6.1 SMP ";
    let module = make_module(work.path(), "a-b.ko", fields);
    let info = ModInfo::parse(&module).unwrap();
    let theirs =
        shell(work.path(), "for f in depends alias vermagic; do modinfo -F $f a-b.ko; done");
    let ours =
        format!("{}\n{}\n{} \n", info.depends.join(","), info.aliases.join("\n"), info.vermagic);
    assert_eq!(String::from_utf8(theirs).unwrap(), ours);
    assert_eq!(
        (&*info.name, info.soft_before.join(" "), info.soft_after.join(" ")),
        ("a_b", "p q".into(), "r".into())
    );
    for program in ["xz", "zstd", "gzip"] {
        assert_eq!(
            ModInfo::parse(&shell(work.path(), &format!("{program} -c a-b.ko"))).unwrap(),
            info
        );
    }
    assert_refused(ModInfo::parse(&module[..100]), "not a kernel module");
    assert!(Elf::parse(&module).unwrap().linker().is_none());
    assert!(
        Elf::parse(&fs::read("/bin/bash").unwrap()).unwrap().linker().unwrap().starts_with(b"/lib")
    );
}

#[test]
fn a_package_needs_no_depmod() {
    let work = tempfile::tempdir().unwrap();
    let make = |path: &str, fields| {
        make_module(work.path(), &format!("lib/modules/6.1/{path}.ko"), fields)
    };
    let verity = make("kernel/md/dm-verity", "depends=dm-bufio,crc16");
    make("kernel/md/dm-bufio", "depends=dm-mod");
    make("kernel/md/dm-mod", "depends=absent");
    make("updates/deeper/down/dm-mod", "depends=");
    make("kernel/fs/ext4", "softdep=pre: crypto-crc32c post: absent;alias=fs-ext4");
    make("kernel/crypto/crc32c_generic", "alias=crypto-crc32c");
    make("kernel/lib/libcrc32c", "depends=");
    shell(
        work.path(),
        "cd lib/modules/6.1; xz kernel/*/*.ko; printf 'kernel/%s.ko\n' crc16 virtio_pci >modules.builtin",
    );

    let tree = select(work.path(), &["virtio-pci", "fs-ext4", "dm_verity", "ext4.ko"]).unwrap();
    let index = |name: &str| text(&tree, &format!("lib/modules/modules.{name}"));
    assert_eq!(index("load"), "ext4.ko\ndm-verity.ko\n");
    assert_eq!(
        index("dep").replace("/lib/modules/", ""),
        "crc32c_generic.ko:\ndm-bufio.ko: dm-mod.ko\ndm-mod.ko:\n\
         dm-verity.ko: dm-bufio.ko dm-mod.ko\next4.ko:\n"
    );
    assert_eq!(index("softdep"), "softdep ext4 pre: crypto-crc32c post: absent\n");
    assert_eq!(index("alias"), "alias crypto-crc32c crc32c_generic\nalias fs-ext4 ext4\n");
    assert_eq!(tree.read("lib/modules/dm-verity.ko").unwrap(), verity);

    fs::create_dir(work.path().join("lib/modules/6.2")).unwrap();
    assert_refused(select(work.path(), &[]), "several kernels (6.1, 6.2)");
}

#[test]
fn a_flat_folder_keeps_its_settings_and_its_faults_are_named() {
    let work = tempfile::tempdir().unwrap();
    for (name, fields) in
        [("a", "depends="), ("b", "depends=gone"), ("c", "depends=d"), ("d", "depends=c")]
    {
        make_module(work.path(), &format!("{name}.ko"), fields);
    }
    shell(
        work.path(),
        "echo options a x=1 >modules.options; echo alias other a >modules.alias; echo >e.ko",
    );
    let tree = select(work.path(), &["other"]).unwrap();
    assert_eq!(text(&tree, "lib/modules/modules.load"), "a.ko\n");
    assert_eq!(text(&tree, "lib/modules/modules.options"), "options a x=1\n");
    assert_refused(select(work.path(), &["z"]), "has no module \"z\"");
    assert_refused(select(work.path(), &["b"]), "module \"b\" needs \"gone\"");
    assert_refused(select(work.path(), &["c"]), "depends on itself");
    assert_refused(select(work.path(), &["e"]), "e.ko\": not a kernel module");
}
