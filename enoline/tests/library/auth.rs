//! Authenticated streams.

use enoline::auth::{AuthError, Identity, PeerIdentity, Trust};
use enoline::io::{AsyncReadExt, AsyncWriteExt, ErrorKind};
use enoline::net::{TcpListener, TcpStream};
use enoline::testing::SERVER;
use enoline::{Error, Options};

use crate::run;

#[test]
fn a_listener_accepts_only_trusted_clients_and_each_end_knows_the_other() {
    run(async {
        let [server, client, stranger] = [1, 2, 3].map(|seed| Identity::from_seed(&[seed; 32]));
        let options = |own: &Identity, peer: &Identity| {
            let trust = Trust::new([peer.public_key()]);
            Options::new().identity(own.clone()).trust(trust)
        };
        let listener = TcpListener::bind_with(7, &options(&server, &client))?;
        let refused = TcpStream::connect_with((SERVER, 7), &options(&stranger, &server)).await;
        let refused = refused.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::PermissionDenied);
        assert_eq!(refused.downcast::<Error>()?, AuthError::KeyRefused.into());
        for resumed in [false, true] {
            let mut near = TcpStream::connect_with((SERVER, 7), &options(&client, &server)).await?;
            near.write_u8(7).await?;
            let (mut far, _) = listener.accept().await?;
            assert_eq!(far.read_u8().await?, 7);
            for (session, peer) in [(near.session()?, &server), (far.session()?, &client)] {
                assert_eq!(session.peer, Some(PeerIdentity::Key(peer.public_key())));
                assert_eq!(session.resumed, resumed);
            }
        }
        Ok(())
    });
}
