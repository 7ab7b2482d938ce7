//! A kernel-bypass TCP endpoint that encrypts with TCP-ENO and tcpcrypt.
