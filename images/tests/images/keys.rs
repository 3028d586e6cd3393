use fastrand::Rng;
use images::keys::{KeyError, PrivateKey, PublicKey, TestKey};

use crate::{Folder, assert_fails, mutated};

fn folder_with_key() -> (Folder, PublicKey) {
    let folder = Folder::new();
    folder.write("key", TestKey::Rsa2048.pem());
    (folder, TestKey::Rsa2048.private_key().public_key().clone())
}

#[test]
fn test_keys_are_distinct_and_have_the_modulus_that_openssl_sees() {
    let folder = Folder::new();
    let mut fingerprints = std::collections::HashSet::new();
    for &key in TestKey::ALL {
        assert_eq!(TestKey::from_name(key.name()), Some(key));
        folder.write("key", key.pem());
        let public = key.private_key().public_key().clone();
        let modulus = fs_mgr::hex::encode(&public.avb_bytes()[8..][..public.bits() / 8]);
        assert_eq!(
            folder.sh("openssl rsa -in key -noout -modulus").to_lowercase(),
            format!("modulus={modulus}\n")
        );
        assert!(fingerprints.insert(public.fingerprint()));
    }
}

#[test]
fn every_wrapping_gives_the_same_key() {
    let (folder, expected) = folder_with_key();
    let certify = "req -new -x509 -key key -subj /CN=test";
    let private = ["rsa -in key -traditional", "pkcs8 -topk8 -nocrypt -in key"];
    let public = ["rsa -in key -pubout", "rsa -in key -RSAPublicKey_out", certify];
    for form in ["PEM", "DER"] {
        for command in private.iter().chain(&public) {
            folder.sh(&format!("openssl {command} -outform {form} -out out"));
            assert_eq!(PublicKey::load(folder.path("out")).unwrap(), expected, "{command} {form}");
            let wanted = if private.contains(command) {
                Ok(expected.clone())
            } else {
                Err(KeyError::NotPrivate)
            };
            assert_eq!(
                PrivateKey::parse(&folder.read("out")).map(|key| key.public_key().clone()),
                wanted
            );
        }
    }
    assert_eq!(PublicKey::parse(expected.avb_bytes()).unwrap(), expected);
    let bundle = folder.sh(&format!("openssl {certify} -text; cat key"));
    assert_eq!(*PrivateKey::parse(bundle.as_bytes()).unwrap().public_key(), expected);
}

#[test]
fn a_pem_file_is_read_however_it_was_saved() {
    let (pem, expected) = (TestKey::Rsa2048.pem(), folder_with_key().1);
    let variants = [
        pem.replace('\n', "\r\n").into_bytes(),
        format!("\u{feff}{pem}").into_bytes(),
        format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [b"Cl\xe9 de test\n", pem.as_bytes()].concat(),
        pem.replace(' ', "\u{a0}").into_bytes(),
        pem.replace('\n', " \t\n  ").into_bytes(),
        pem.replace('\n', " ").into_bytes(),
        pem.trim_end().into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(*PrivateKey::parse(variant).unwrap().public_key(), expected, "variant {index}");
    }
}

#[test]
fn an_unusable_key_is_refused_with_the_reason() {
    let (folder, key) = folder_with_key();
    for (line, reason) in [
        ("openssl rsa -in key -traditional -aes128 -passout pass:test", "encrypted"),
        ("openssl pkcs8 -topk8 -in key -passout pass:test", "encrypted"),
        ("openssl pkcs8 -topk8 -in key -passout pass:test -outform DER", "encrypted"),
        ("openssl ecparam -name prime256v1 -genkey", "type EC"),
        ("openssl genpkey -algorithm ed25519", "type Ed25519"),
        ("openssl genrsa 1024", "has 1024 bits"),
        ("openssl genrsa -3 1024", "exponent"),
        ("head -n 9 key", "cut short"),
        ("sed 9d key", "damaged"),
        ("echo hello", "not an RSA key"),
        ("head -c 2000000 /dev/zero", "limit of 1048576 bytes"),
    ] {
        folder.sh(&format!("{line} > bad"));
        assert_fails(PublicKey::load(folder.path("bad")), reason);
    }
    let mut encoded = key.avb_bytes().to_vec();
    encoded[400] ^= 1;
    assert_fails(PublicKey::load(folder.write("bad", encoded)), "do not agree");
}

#[test]
fn a_damaged_private_key_never_passes_for_another_key() {
    let (folder, key) = folder_with_key();
    folder.sh("openssl rsa -in key -outform DER -out der; openssl req -new -x509 -key key -subj /CN=t -outform DER -out certificate");
    let mut random = Rng::with_seed(3);
    for bytes in [
        folder.read("key"),
        folder.read("der"),
        folder.read("certificate"),
        key.avb_bytes().to_vec(),
    ] {
        for _ in 0..100 {
            let bytes = mutated(&mut random, &bytes);
            if let Ok(private) = PrivateKey::parse(&bytes) {
                assert_eq!(*private.public_key(), key);
            } else if let Ok(public) = PublicKey::parse(&bytes) {
                assert_eq!(public.bits(), 2048);
            }
        }
    }
}
