//! Host-side image writers: GPT, super, sparse, AVB signing, hash trees, FEC and DSU packages.
