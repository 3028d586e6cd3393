#!/usr/bin/env python3
"""Check that `firststage explain` agrees with the first real boot of every conformance case.

Each case is explained twice, with the kernel's config and without. A case that boots must give the
mounts and device-mapper tables of its expected.txt; one that does not, a cause that matches its
case.json.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

# The kernel lists its own defaults among a mount's options too; these come only from the fstab.
MOUNT_FLAGS = {"ro", "nosuid", "nodev", "noexec", "noatime", "nodiratime", "sync"}
EARLY_FILESYSTEMS = {"rootfs", "tmpfs", "proc", "sysfs", "selinuxfs", "devpts"}
# Its damage lies in a block that only the second stage reads.
NEEDS_DEEP = "core-corrupt-block"
# Without the kernel's config, the missing driver may as well be built in.
MAY_BE_A_WARNING = "dev-no-driver"


def mount_line(source: str, point: str, fs_type: str, options: list[str]) -> str:
    kept = [word for word in options if word in MOUNT_FLAGS or word.startswith("lowerdir=")]
    return f"mount {source} {point} {fs_type} {','.join(sorted(kept))}"


def expected_state(first_boot: list[list[str]]) -> Iterator[str]:
    for kind, *rest in first_boot:
        if kind in ("dm", "table"):
            yield " ".join([kind, *rest])
        elif kind == "mount" and rest[2] not in EARLY_FILESYSTEMS:
            yield mount_line(rest[0], rest[1], rest[2], rest[3].split(","))


def explained_state(report: Json) -> list[str]:
    lines = []
    for device in report["mapped"]:
        lines.append(f"dm {device['name']} {'ro' if device['read_only'] else 'rw'}")
        lines += [f"table {device['name']} {row}" for row in device["table"]]
    for mount in report["mounts"]:
        if mount["state"] == "mounted":
            options = mount["flags"] + mount["options"].split(",")
            lines.append(mount_line(mount["source"], mount["mount_point"], mount["fs_type"], options))
    names = {device["node"]: f"<{device['name']}>" for device in report["mapped"]}
    return [re.sub(r"\bdm-\d+", lambda node: names[node[0]], line) for line in lines]


def disk_argument(folder: Path, disk: Json) -> str:
    address = disk["device"].rpartition("addr=")[2]
    name = ",name=nvme0n1" if disk["device"].startswith("nvme") else ""
    return f"--disk={folder / disk['file']},device=pci0000:00/0000:00:{address}{name}"


def differences(command: list[str], case: Path, spec: Json) -> list[str]:
    rows = [line.split() for line in (case / "expected.txt").read_text().splitlines()]
    first_boot = [row[1:] for row in rows if row[0] == "1"]
    text = subprocess.run(command, capture_output=True, text=True, check=False)
    status = 0 if ["outcome", "second-stage"] in first_boot else 1
    labels = ("cause:",)
    if case.name == MAY_BE_A_WARNING and not any("--kernel-config" in word for word in command):
        status, labels = 0, ("warning:",)
    if text.returncode != status:
        last_lines = (text.stdout + text.stderr).splitlines()[-3:]
        return [f"exit status {text.returncode}, expected {status}", *last_lines]

    faults = []
    patterns = spec.get("cause", [])
    said = [line.lower() for line in text.stdout.splitlines() if line.startswith(labels)]
    if (status or patterns) and not any(all(re.search(p, line) for p in patterns) for line in said):
        faults.append(f"no '{labels[0]}' line matches all of {patterns}: {said}")
    # Only a boot that reached the second stage has its state recorded.
    if any(row[0] == "pid" for row in first_boot):
        output = subprocess.run([*command, "--json"], capture_output=True, check=False).stdout
        expected, found = set(expected_state(first_boot)), set(explained_state(json.loads(output)))
        faults += [f"missing: {line}" for line in sorted(expected - found)]
        faults += [f"extra:   {line}" for line in sorted(found - expected)]
    return faults


def check(firststage: Path, case: Path, unpacked: Path, config: Path) -> list[str]:
    spec = json.loads((case / "case.json").read_text())
    command = [str(firststage), "explain", *(disk_argument(unpacked, d) for d in spec["disks"])]
    command += [f"--ramdisk={unpacked / 'ramdisk.cpio'}", f"--cmdline=@{unpacked / 'cmdline'}"]
    deep = ["--deep"] if case.name == NEEDS_DEEP else []
    plain = differences([*command, *deep], case, spec)
    thorough = differences([*command, "--deep", f"--kernel-config={config}"], case, spec)
    return plain + [f"with the config and --deep: {fault}" for fault in thorough]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("firststage", type=Path)
    parser.add_argument("init", type=Path, help="the static x86-64 init")
    parser.add_argument("conformance", type=Path, help="the folder with `run` and `cases`")
    args = parser.parse_args()
    default_cache = Path.home() / ".cache/first-stage-conformance"
    cache = Path(os.environ.get("CONFORMANCE_CACHE", default_cache))
    cases = sorted((args.conformance / "cases").iterdir())
    failed = 0
    with tempfile.TemporaryDirectory() as work:
        unpack = [sys.executable, args.conformance / "run", args.init, "--unpack", work]
        subprocess.run(unpack, check=True)
        config = next(cache.glob("boot/config-*"))
        for case in cases:
            faults = check(args.firststage.resolve(), case, Path(work) / case.name, config)
            print("FAIL" if faults else "ok  ", case.name, *(f"\n     {f}" for f in faults[:12]))
            failed += bool(faults)
    print(f"{len(cases) - failed} passed, {failed} failed")
    return int(failed > 0 or not cases)


if __name__ == "__main__":
    sys.exit(main())
