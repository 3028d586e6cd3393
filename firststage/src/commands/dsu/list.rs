//! `dsu list`.

use std::process::ExitCode;

use anyhow::Result;
use firststage::display::Palette;
use fstab::text::one_line;
use images::dsu::{Catalog, Location};
use serde::Serialize;

use super::target::TargetFlags;
use super::{labelled, print};

const EXAMPLES: &str = "\
Examples:
  firststage dsu list gsi-src.json out/target/product/myphone
  adb shell getprop > phone.txt
  firststage dsu list https://example.com/dsu.json --props phone.txt --key oem.avbpubkey

Exit status: 0 an image fits or may fit, 1 none does, 2 a descriptor cannot be read or bad usage.";

/// List which images of a DSU JSON descriptor fit a device, and why the others do not
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct List {
    /// A file, or an http:// or https:// URL. Its includes are followed
    descriptor: String,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetFlags,
}

#[derive(Serialize)]
struct Listing {
    images: Vec<Offer>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Offer {
    name: String,
    /// `None` where nothing speaks against it, but something could not be checked.
    fits: Option<bool>,
    reasons: Vec<String>,
    not_checked: Vec<String>,
    details: Option<String>,
    uri: Option<String>,
    tos: Option<String>,
    descriptor: String,
}

impl List {
    pub fn run(self) -> Result<ExitCode> {
        let target = self.target.load()?;
        let (catalog, device) =
            (Catalog::load(&Location::parse(&self.descriptor)?)?, target.for_loader());
        let offers = catalog.images.into_iter().map(|(image, descriptor)| {
            let mut fit = image.fit(&device);
            fit.mismatches.extend(image.pubkey.iter().filter_map(|key| {
                Some(format!("pubkey {key} is revoked: {}", target.policy.revoked.reason(key)?))
            }));
            Offer {
                name: image.name,
                fits: if fit.mismatches.is_empty() {
                    fit.unchecked.is_empty().then_some(true)
                } else {
                    Some(false)
                },
                reasons: fit.mismatches,
                not_checked: fit.unchecked,
                details: image.details,
                uri: image.uri,
                tos: image.tos,
                descriptor: descriptor.to_string(),
            }
        });
        let loops = catalog.loops.iter().map(|(from, to)| {
            format!("{from} includes {to}, which makes a loop; it was read once")
        });
        let listing = Listing {
            images: offers.collect(),
            warnings: target.warnings.iter().cloned().chain(loops).collect(),
        };
        print(&listing, self.json, Listing::lines)?;
        let none_fits = listing.images.iter().all(|offer| offer.fits == Some(false));
        Ok(if none_fits { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

impl Listing {
    fn lines(&self) -> Vec<String> {
        let (palette, mut lines) = (Palette::for_stdout(), Vec::new());
        for offer in &self.images {
            let verdict = match offer.fits {
                Some(true) => palette.good("fits"),
                Some(false) => palette.bad("does not fit"),
                None => palette.warn("may fit"),
            };
            lines.push(format!("{}: {verdict}", palette.bold(one_line(&offer.name))));
            lines.extend(labelled("  because".into(), &offer.reasons));
            if offer.fits != Some(false) {
                lines.extend(labelled("  not checked:".into(), &offer.not_checked));
                lines.extend(labelled("  details:".into(), &offer.details));
                lines.extend(labelled("  package:".into(), &offer.uri));
                lines.extend(labelled("  terms to accept first:".into(), &offer.tos));
            }
        }
        lines.extend(labelled(palette.warn("warning:"), &self.warnings));
        let count = |fits| self.images.iter().filter(|offer| offer.fits == fits).count();
        lines.push(format!(
            "Images that fit: {}; that may fit: {}; that do not: {}.",
            count(Some(true)),
            count(None),
            count(Some(false))
        ));
        lines
    }
}
