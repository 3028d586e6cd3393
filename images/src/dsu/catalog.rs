//! A descriptor together with everything that it includes.

use std::collections::HashSet;

use super::descriptor::{Descriptor, Image, MAX_DESCRIPTOR_BYTES};
use super::location::Location;
use crate::error::{Error, Result};

/// How deep includes may nest.
const MAX_DEPTH: usize = 16;
/// How many descriptors one catalog may read.
const MAX_DESCRIPTORS: usize = 256;
/// How many images one catalog may hold.
const MAX_IMAGES: usize = 10_000;

/// Every image that a descriptor offers, in the order of Android's loader: includes first.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Catalog {
    /// Each image, with the descriptor that lists it.
    pub images: Vec<(Image, Location)>,
    /// Each include that was skipped because it leads back: the includer, and the included.
    pub loops: Vec<(Location, Location)>,
}

impl Catalog {
    /// Reads the descriptor at `location`, and each that it includes, once.
    pub fn load(location: &Location) -> Result<Self> {
        let mut walk = Walk::default();
        walk.visit(location)?;
        Ok(walk.catalog)
    }
}

#[derive(Default)]
struct Walk {
    catalog: Catalog,
    seen: HashSet<Location>,
    ancestors: Vec<Location>,
}

impl Walk {
    fn visit(&mut self, location: &Location) -> Result<()> {
        let too_many =
            |what, limit| Error::CatalogLimit { location: location.to_string(), what, limit };
        if self.ancestors.len() > MAX_DEPTH {
            return Err(too_many("levels of include", MAX_DEPTH));
        }
        if self.seen.len() == MAX_DESCRIPTORS {
            return Err(too_many("descriptors", MAX_DESCRIPTORS));
        }
        let descriptor = Descriptor::parse(&location.read(MAX_DESCRIPTOR_BYTES)?)
            .map_err(|source| Error::Descriptor { location: location.to_string(), source })?;

        if descriptor.include.len() > MAX_DESCRIPTORS {
            return Err(too_many("descriptors", MAX_DESCRIPTORS));
        }

        self.seen.insert(location.identity());
        self.ancestors.push(location.identity());
        let mut followed = HashSet::new();
        for reference in &descriptor.include {
            let included = location.join(reference)?;
            let identity = included.identity();
            if !followed.insert(identity.clone()) {
                continue;
            }
            if self.ancestors.contains(&identity) {
                self.catalog.loops.push((location.clone(), included));
            } else if !self.seen.contains(&identity) {
                self.visit(&included)?;
            }
        }
        self.ancestors.pop();

        if self.catalog.images.len() + descriptor.images.len() > MAX_IMAGES {
            return Err(too_many("images", MAX_IMAGES));
        }
        self.catalog
            .images
            .extend(descriptor.images.into_iter().map(|image| (image, location.clone())));
        Ok(())
    }
}
