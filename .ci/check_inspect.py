#!/usr/bin/env python3
"""Compare `firststage inspect --json` with what lpdump and avbtool print for the same images.

Usage: check_inspect.py FIRSTSTAGE FOLDER

Each NAME.lpdump.txt and NAME.avbtool.txt in FOLDER is written again from the JSON of NAME.img and
must come out the same, so no field of a listing goes unchecked. Each .avbpubkey must get its SHA-1.
"""

import difflib
import hashlib
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

HEADER_FIELDS = {
    "Minimum libavb version": "{minimum_libavb_version}",
    "Header Block": "{header_size} bytes",
    "Authentication Block": "{authentication_size} bytes",
    "Auxiliary Block": "{auxiliary_size} bytes",
    "Public key (sha1)": "{public_key_sha1}",
    "Algorithm": "{algorithm}",
    "Rollback Index": "{rollback_index}",
    "Flags": "{flags}",
    "Rollback Index Location": "{rollback_index_location}",
    "Release String": "'{release_string}'",
    "Descriptors": "",
}
DESCRIPTOR_FIELDS = {
    "property": {"Prop": "{key} -> '{value}'"},
    "kernel_cmdline": {
        "Kernel Cmdline descriptor": "",
        "Flags": "{flags}",
        "Kernel Cmdline": "'{cmdline}'",
    },
    "chain": {
        "Chain Partition descriptor": "",
        "Partition Name": "{partition_name}",
        "Rollback Index Location": "{rollback_index_location}",
        "Public key (sha1)": "{public_key_sha1}",
        "Flags": "{flags}",
    },
    "hash": {
        "Hash descriptor": "",
        "Image Size": "{image_size} bytes",
        "Hash Algorithm": "{hash_algorithm}",
        "Partition Name": "{partition_name}",
        "Salt": "{salt}",
        "Digest": "{digest}",
        "Flags": "{flags}",
    },
    "hashtree": {
        "Hashtree descriptor": "",
        "Version of dm-verity": "{dm_verity_version}",
        "Image Size": "{image_size} bytes",
        "Tree Offset": "{tree_offset}",
        "Tree Size": "{tree_size} bytes",
        "Data Block Size": "{data_block_size} bytes",
        "Hash Block Size": "{hash_block_size} bytes",
        "FEC num roots": "{fec_num_roots}",
        "FEC offset": "{fec_offset}",
        "FEC size": "{fec_size} bytes",
        "Hash Algorithm": "{hash_algorithm}",
        "Partition Name": "{partition_name}",
        "Salt": "{salt}",
        "Root Digest": "{digest}",
        "Flags": "{flags}",
    },
}


def filled(fields: dict[str, str], values: Json) -> Iterator[str]:
    for name, template in fields.items():
        line = f"{name}: {template.format_map(values)}"
        if line != "Public key (sha1): None":
            yield line


def avbtool_listing(inspection: Json) -> Iterator[str]:
    yield from filled(HEADER_FIELDS, inspection["vbmeta"])
    for descriptor in inspection["vbmeta"]["descriptors"]:
        yield from filled(DESCRIPTOR_FIELDS[descriptor["type"]], descriptor)


def names(flags: list[str]) -> str:
    return ",".join(flags) or "none"


def partition_table(partitions: list[Json]) -> Iterator[str]:
    layout = []
    yield "Partition table:"
    for partition in partitions:
        yield f"Name: {partition['name']}"
        yield f"Group: {partition['group']}"
        yield f"Attributes: {names(partition['attributes'])}"
        yield "Extents:"
        first = 0
        for extent in partition["extents"]:
            sectors, target = extent["sectors"], extent["type"]
            if target == "linear":
                target += f" {extent['device']} {extent['start_sector']}"
                layout.append((extent["device"], extent["start_sector"], sectors, partition["name"]))
            yield f"{first} .. {first + sectors - 1} {target}"
            first += sectors
    yield "Super partition layout:"
    for device, start, sectors, name in sorted(layout):
        yield f"{device}: {start} .. {start + sectors}: {name} ({sectors} sectors)"


def lpdump_listing(inspection: Json) -> Iterator[str]:
    """Without --all, lpdump shows the first slot."""
    geometry = inspection["super"]
    slot = geometry["slots"][0]
    if slot["slot"] is not None:
        yield f"Slot {slot['slot']}:"
    yield f"Metadata version: {slot['version']}"
    yield f"Metadata size: {slot['metadata_size']} bytes"
    yield f"Metadata max size: {geometry['metadata_max_size']} bytes"
    yield f"Metadata slot count: {geometry['slot_count']}"
    yield f"Header flags: {names(slot['flags'])}"
    yield from partition_table(slot["partitions"])
    yield "Block device table:"
    for device in slot["block_devices"]:
        yield f"Partition name: {device['name']}"
        yield f"First sector: {device['first_sector']}"
        yield f"Size: {device['size']} bytes"
        yield f"Flags: {names(device['flags'])}"
    yield "Group table:"
    for group in slot["groups"]:
        yield f"Name: {group['name']}"
        yield f"Maximum size: {group['maximum_size']} bytes"
        yield f"Flags: {names(group['flags'])}"


def differences(firststage: str, path: Path) -> list[str]:
    name, _, kind = path.name.partition(".")
    image = path if kind == "avbpubkey" else path.with_name(f"{name}.img")
    command = [firststage, "inspect", "--json", str(image)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        return [result.stderr.strip()]
    inspection = json.loads(result.stdout)
    if kind == "avbpubkey":
        key = path.read_bytes()
        theirs = [hashlib.sha1(key).hexdigest(), str(int.from_bytes(key[:4], "big"))]
        ours = [inspection["key"]["sha1"], str(inspection["key"]["bits"])]
    else:
        theirs = [line for line in path.read_text().splitlines() if line.strip("- ")]
        ours = list((lpdump_listing if kind == "lpdump.txt" else avbtool_listing)(inspection))
    left, right = ([" ".join(line.split()) for line in lines] for lines in (theirs, ours))
    return list(difflib.unified_diff(left, right, path.name, "inspect", lineterm="", n=1))


def main() -> int:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    patterns = ("*.lpdump.txt", "*.avbtool.txt", "*.avbpubkey")
    paths = sorted(path for pattern in patterns for path in Path(sys.argv[2]).glob(pattern))
    if not paths:
        sys.exit(f"{sys.argv[2]} has no listings")
    failed = 0
    for path in paths:
        faults = differences(sys.argv[1], path)
        print("FAIL" if faults else "ok  ", path.name, *(f"\n       {line}" for line in faults))
        failed += bool(faults)
    print(f"{len(paths) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
