/* What bindgen cannot reach: DPDK's inline functions and macros. */

#include <stdbool.h>
#include <stddef.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>

/* DPDK releases nest these fields in different unions, so Rust reaches them by offset. */
static const size_t SHIM_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr);
static const size_t SHIM_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len);
static const size_t SHIM_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off);
static const size_t SHIM_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len);
static const size_t SHIM_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len);
static const size_t SHIM_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags);

static const uint16_t SHIM_HEADROOM = RTE_PKTMBUF_HEADROOM;
static const uint64_t SHIM_RX_L4_CKSUM_GOOD = RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint64_t SHIM_RX_OFFLOAD_UDP_CKSUM = RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
static const uint64_t SHIM_TX_OFFLOAD_UDP_CKSUM = RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
static const uint64_t SHIM_RSS_IP = RTE_ETH_RSS_IP;
static const uint64_t SHIM_RSS_IPV4 = RTE_ETH_RSS_IPV4;
static const uint64_t SHIM_RSS_FRAG_IPV4 = RTE_ETH_RSS_FRAG_IPV4;
static const uint64_t SHIM_RSS_PORTS = RTE_ETH_RSS_UDP | RTE_ETH_RSS_TCP;
static const uint32_t SHIM_DEV_INTR_RMV = RTE_ETH_DEV_INTR_RMV;
static const unsigned SHIM_MQ_RX_RSS = RTE_ETH_MQ_RX_RSS;

int shim_errno(void);
bool shim_link_up(uint16_t port);
/* Frames that the port dropped on receipt. Returns 0, or a negative errno. */
int shim_missed(uint16_t port, uint64_t *missed);

uint16_t shim_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t shim_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);

int shim_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
void shim_offload_udp_checksum(uint16_t port, uint16_t queue, struct rte_mbuf *mbuf, uint8_t l2_len, uint8_t l3_len,
	bool ipv6);

/* A pool in ordinary memory, for drivers that do no DMA. Sets rte_errno and returns NULL on failure. */
struct rte_mempool *shim_pool_without_dma(const char *name, unsigned count, unsigned cache, uint16_t room);
