//! The rest of a device's life after the first stage: DSU, updates, late mounts and live properties.
