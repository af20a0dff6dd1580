#include "shim.h"

#include <errno.h>
#include <sys/mman.h>

#include <rte_errno.h>
#include <rte_ip.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_udp.h>
#include <rte_version.h>

int shim_errno(void)
{
	return rte_errno;
}

bool shim_link_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

int shim_missed(uint16_t port, uint64_t *missed)
{
	struct rte_eth_stats stats;
	uint64_t in_queues = 0;
	int status = rte_eth_stats_get(port, &stats);

	if (status != 0)
		return status;
#if RTE_VERSION < RTE_VERSION_NUM(25, 11, 0, 0)
	/* ixgbe counts a full queue's drops only here, and other drivers repeat their errors here. */
	for (unsigned queue = 0; queue < RTE_DIM(stats.q_errors); queue++)
		in_queues += stats.q_errors[queue];
#endif
	*missed = stats.imissed + RTE_MAX(stats.ierrors, in_queues);
	return 0;
}

uint16_t shim_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t shim_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

int shim_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, mbufs, count);
}

void shim_offload_udp_checksum(uint16_t port, uint16_t queue, struct rte_mbuf *mbuf, uint8_t l2_len, uint8_t l3_len,
	bool ipv6)
{
	mbuf->l2_len = l2_len;
	mbuf->l3_len = l3_len;
	mbuf->ol_flags |= RTE_MBUF_F_TX_UDP_CKSUM | (ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4);
	/* Cards differ in what they want in the field, and some cannot do every packet. */
	if (rte_eth_tx_prepare(port, queue, &mbuf, 1) == 1)
		return;

	void *ip = rte_pktmbuf_mtod_offset(mbuf, void *, l2_len);
	struct rte_udp_hdr *udp = RTE_PTR_ADD(ip, l3_len);
	mbuf->ol_flags = 0;
	udp->dgram_cksum = 0;
	udp->dgram_cksum = ipv6 ? rte_ipv6_udptcp_cksum(ip, udp) : rte_ipv4_udptcp_cksum(ip, udp);
}

/*
 * Without hugepages DPDK gives each mbuf a 4 KiB page of its own, in case of DMA. That nearly doubles the
 * memory, and puts the headers of a whole burst into one cache set. Here they lie end to end.
 */
struct rte_mempool *shim_pool_without_dma(const char *name, unsigned count, unsigned cache, uint16_t room)
{
	struct rte_pktmbuf_pool_private layout = { .mbuf_data_room_size = room };
	struct rte_mempool *pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + room, cache,
		sizeof(layout), SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (pool == NULL)
		return NULL;

	size_t size = (size_t)count * (pool->header_size + pool->elt_size + pool->trailer_size);
	char *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	int status = memory == MAP_FAILED ? -errno : rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (status == 0) {
		/* A hint, which spares the TLB where Linux has transparent hugepages. */
		madvise(memory, size, MADV_HUGEPAGE);
		rte_pktmbuf_pool_init(pool, &layout);
		status = rte_mempool_populate_iova(pool, memory, RTE_BAD_IOVA, size, NULL, NULL);
	}
	if (status != (int)count) {
		rte_mempool_free(pool);
		if (memory != MAP_FAILED)
			munmap(memory, size);
		rte_errno = status < 0 ? -status : ENOMEM;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}
