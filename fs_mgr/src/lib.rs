//! Dynamic partitions, verified boot, DSU and Android's first-stage boot flow.
