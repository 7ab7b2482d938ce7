#include "shim.h"

#include <stddef.h>
#include <string.h>

#include <rte_errno.h>
#include <rte_mbuf_dyn.h>
#include <rte_vhost.h>

#define SAME_FIELD(name)                                                                    \
	_Static_assert(offsetof(struct enoline_mbuf, name) == offsetof(struct rte_mbuf, name) && \
			       sizeof(((struct enoline_mbuf *)0)->name) ==                  \
				       sizeof(((struct rte_mbuf *)0)->name),                \
		       "this DPDK moved rte_mbuf." #name)

SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(refcnt);
SAME_FIELD(nb_segs);
SAME_FIELD(port);
SAME_FIELD(ol_flags);
SAME_FIELD(packet_type);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);
SAME_FIELD(buf_len);
SAME_FIELD(tx_offload);
_Static_assert(sizeof(struct enoline_mbuf) <= sizeof(struct rte_mbuf), "this DPDK shrank rte_mbuf");

int enoline_mbuf_reserve_state(void)
{
	static const struct rte_mbuf_dynfield field = {
		.name = "enoline_mbuf_state",
		.size = sizeof(struct enoline_mbuf_state),
		.align = _Alignof(struct enoline_mbuf_state),
	};
	return rte_mbuf_dynfield_register_offset(&field, offsetof(struct enoline_mbuf, state));
}

void enoline_mbuf_gather(const struct enoline_mbuf *chain, uint8_t *out)
{
	const struct rte_mbuf *mbuf = (const struct rte_mbuf *)chain;
	const void *bytes = rte_pktmbuf_read(mbuf, 0, mbuf->pkt_len, out);

	if (bytes != NULL && bytes != out)
		memcpy(out, bytes, mbuf->pkt_len);
}

void enoline_mbuf_free(struct enoline_mbuf *chain)
{
	rte_pktmbuf_free((struct rte_mbuf *)chain);
}

void *enoline_pool_data(const struct rte_mempool *pool)
{
	return pool->pool_data;
}

void enoline_set_pool_data(struct rte_mempool *pool, void *data)
{
	pool->pool_data = data;
}

uint16_t enoline_rx_burst(uint16_t port, uint16_t queue, struct enoline_mbuf **frames, uint16_t len)
{
	return rte_eth_rx_burst(port, queue, (struct rte_mbuf **)frames, len);
}

uint16_t enoline_tx_burst(uint16_t port, uint16_t queue, struct enoline_mbuf **frames, uint16_t len)
{
	return rte_eth_tx_burst(port, queue, (struct rte_mbuf **)frames, len);
}

bool enoline_link_is_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

void enoline_vhost_knock(const char *path)
{
	static const struct rte_vhost_device_ops no_callbacks;

	if (rte_vhost_driver_register(path, RTE_VHOST_USER_CLIENT | RTE_VHOST_USER_NO_RECONNECT) != 0)
		return;
	if (rte_vhost_driver_callback_register(path, &no_callbacks) == 0)
		rte_vhost_driver_start(path);
	rte_vhost_driver_unregister(path);
}

int enoline_errno(void)
{
	return rte_errno;
}

static void (*sink_write)(const uint8_t *bytes, size_t len);

static ssize_t write_to_sink(__rte_unused void *cookie, const char *bytes, size_t len)
{
	sink_write((const uint8_t *)bytes, len);
	return (ssize_t)len;
}

FILE *enoline_open_sink(void (*write)(const uint8_t *bytes, size_t len))
{
	FILE *sink = fopencookie(NULL, "w", (cookie_io_functions_t){ .write = write_to_sink });

	sink_write = write;
	if (sink != NULL)
		setlinebuf(sink);
	return sink;
}

/* glibc documents stdout and stderr as ordinary variables that a program may assign. */
void enoline_divert_streams(FILE *sink)
{
	static FILE *real_stdout, *real_stderr;

	if (sink != NULL) {
		real_stdout = stdout;
		real_stderr = stderr;
		stdout = stderr = sink;
	} else {
		fflush(stdout);
		stdout = real_stdout;
		stderr = real_stderr;
	}
}
