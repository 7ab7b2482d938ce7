//! TLS 1.3 on aws-lc-rs, held to X25519 and AES-128-GCM.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::ServerSessionMemoryCache;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, version::TLS13};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The name in the certificate.
pub const NAME: &str = "peer.test";
const CERTIFICATE: &str = "certificate.pem";
const KEY: &str = "key.pem";

pub fn certify(directory: &Path) -> anyhow::Result<()> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let certificate = rcgen::CertificateParams::new([NAME.to_owned()])?.self_signed(&key)?;
    let write = || {
        fs::write(directory.join(CERTIFICATE), certificate.pem())?;
        let mut options = File::options();
        let options = options.write(true).create(true).truncate(true).mode(0o600);
        (options.open(directory.join(KEY))?).write_all(key.serialize_pem().as_bytes())
    };
    write().with_context(|| format!("cannot write into {directory:?}"))
}

/// Sessions stay in memory, which is quicker than sealing them into tickets. Without `resume`, no
/// time goes on tickets at all.
pub fn acceptor(directory: &Path, resume: bool) -> anyhow::Result<TlsAcceptor> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_no_client_auth()
        .with_single_cert(
            vec![read::<CertificateDer>(directory, CERTIFICATE)?],
            read::<PrivateKeyDer>(directory, KEY)?,
        )?;
    config.send_tls13_tickets = resume.into();
    config.session_storage = ServerSessionMemoryCache::new(1 << 14);
    Ok(Arc::new(config).into())
}

/// A store keeps only eight tickets for a server, so each concurrent client needs its own.
pub fn connector(directory: &Path, resume: bool) -> anyhow::Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add(read(directory, CERTIFICATE)?)?;
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    if !resume {
        config.resumption = Resumption::disabled();
    }
    Ok(Arc::new(config).into())
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        ..aws_lc_rs::default_provider()
    })
}

fn read<T: PemObject>(directory: &Path, name: &str) -> anyhow::Result<T> {
    let path = directory.join(name);
    T::from_pem_file(&path).with_context(|| format!("cannot read {path:?}; run certify first"))
}
