//! The async API over TLS.

use enoline::io::{self, AsyncReadExt, AsyncWriteExt};
use enoline::net::{TcpListener, TcpStream};
use enoline::task::spawn;
use enoline::testing::SERVER;
use enoline::{Options, Tep};

use crate::{pattern, run};

#[test]
fn one_echo_server_serves_either_tep() {
    run(async {
        let teps = [Tep::Tls, Tep::X25519];
        let listener = TcpListener::bind_with(7, &Options::new().teps(teps))?;
        for tep in teps {
            let client = TcpStream::connect_with((SERVER, 7), &Options::new().teps([tep])).await?;
            assert_eq!(client.session()?.tep, tep);
            let version = client.tls().map(|tls| tls.version);
            assert_eq!(version, (tep == Tep::Tls).then_some("TLSv1.3"));
            let (mut reader, mut writer) = client.into_split();
            spawn(async move {
                writer.write_all(&pattern(2 << 20)).await?;
                writer.shutdown().await
            });
            let (mut from, mut to) = listener.accept().await?.0.into_split();
            spawn(async move { io::copy(&mut from, &mut to).await });
            let mut echoed = Vec::new();
            reader.read_to_end(&mut echoed).await?;
            assert!(echoed == pattern(2 << 20));
        }
        Ok(())
    });
}
