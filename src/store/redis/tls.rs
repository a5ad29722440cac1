//! TLS to a server.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

pub type Secured = StreamOwned<ClientConnection, TcpStream>;

pub struct Tls(Arc<ClientConfig>);

fn unusable(options: &str, cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, format!("{options} will not do ({cause}); give a PEM file"))
}

fn issuers(pem: Option<&[u8]>) -> io::Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    let Some(pem) = pem else {
        store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(store);
    };
    for certificate in CertificateDer::pem_slice_iter(pem) {
        let certificate = certificate.map_err(|_| unusable("the option `ca`", "it is malformed"))?;
        store.add(certificate).map_err(|cause| unusable("the option `ca`", cause))?;
    }
    Ok(store)
}

impl Tls {
    /// Takes the contents of PEM files: the issuers' certificates, and our own with its key.
    pub fn new(ca: Option<&[u8]>, identity: Option<(&[u8], &[u8])>) -> io::Result<Self> {
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, and pages are sealed anyway")]
        let ring = || Arc::new(rustls::crypto::ring::default_provider());
        // A program that has chosen a provider keeps its choice.
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(issuers(ca)?);
        let mut config = match identity {
            None => builder.with_no_client_auth(),
            Some((chain, key)) => {
                // The parser's errors can quote the file, and so the key.
                let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>();
                let chain = chain.map_err(|_| unusable("the option `cert`", "it is malformed"))?;
                let key = PrivateKeyDer::from_pem_slice(key);
                let key = key.map_err(|_| unusable("the option `key`", "it holds no key"))?;
                builder
                    .with_client_auth_cert(chain, key)
                    .map_err(|cause| unusable("`cert` or `key`", cause))?
            }
        };
        // Sessions are kept by name, and several nodes can have one.
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config)))
    }

    /// Secures a connection from `dial` to the node at `host`.
    ///
    /// A cluster may announce its nodes by address, while their certificates have only the name that the user
    /// knows it by, its `seed`. A node with such a certificate is as much to be trusted as the seed itself.
    pub fn connect(
        &self,
        host: &str,
        seed: &str,
        dial: impl Fn() -> io::Result<TcpStream>,
    ) -> io::Result<Secured> {
        if host != seed && host.parse::<std::net::IpAddr>().is_ok() {
            match self.shake_hands(seed, dial()?) {
                Err(cause) if cause.kind() == io::ErrorKind::InvalidData => {}
                result => return result,
            }
        }
        self.shake_hands(host, dial()?)
    }

    fn shake_hands(&self, name: &str, mut socket: TcpStream) -> io::Result<Secured> {
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        let mut connection = ClientConnection::new(self.0.clone(), name).map_err(io::Error::other)?;
        while connection.is_handshaking() {
            match connection.complete_io(&mut socket) {
                Err(cause) if cause.kind() != io::ErrorKind::Interrupted => return Err(cause),
                _ => {}
            }
        }
        Ok(StreamOwned::new(connection, socket))
    }
}
