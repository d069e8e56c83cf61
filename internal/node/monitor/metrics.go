package monitor

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/paceline-io/paceline/internal/pool"
)

// metric is a counter if its name ends in _total, and else a gauge.
type metric struct {
	name, help string
	value      float64
}

// metricsOf has no labels, so an agent has as many series whatever it serves. docs/metrics.md lists them.
func metricsOf(r pool.Report) []metric {
	w, b := r.Writes, r.Boots
	var lost, damaged int64
	for _, loss := range r.Losses {
		lost += loss.Chunks
	}
	for _, v := range r.Volumes {
		if v.Error != "" || v.Damage != "" {
			damaged++
		}
	}
	var pending int
	for _, upload := range r.ObjectStore.Uploads {
		if !upload.Complete {
			pending++
		}
	}
	var failing float64
	if r.ObjectStore.Error != "" {
		failing = 1
	}
	return []metric{
		{"write_cache_writes_total", "Writes of volumes.", float64(w.Writes)},
		{"write_cache_write_hits_total", "Writes that only replaced dirty bytes.", float64(w.WriteHits)},
		{"write_cache_stalled_writes_total", "Writes that waited for room.", float64(w.StalledWrites)},
		{"write_cache_reads_total", "Reads of volumes that have been written.", float64(w.Reads)},
		{"write_cache_read_hits_total", "Reads that the write cache answered in full.", float64(w.ReadHits)},
		{"write_cache_flushes_total", "Flushes of volumes.", float64(w.Flushes)},
		{"write_cache_disk_writes_total", "Tracks written to the disk.", float64(w.DiskWrites)},
		{"write_cache_write_seconds_total", "Time that writes took.", w.WriteTime.Seconds()},
		{"write_cache_flush_seconds_total", "Time that flushes took.", w.FlushTime.Seconds()},
		{"write_cache_destage_seconds_total", "Time that the disk's writes took.", w.DestageTime.Seconds()},
		{"write_cache_dirty_bytes", "Bytes that have yet to reach the disk.", float64(w.DirtyBytes)},
		{"store_used_bytes", "Bytes of the copies on the node.", float64(r.UsedBytes)},
		{"store_missing_copies", "Copies that the node has yet to fetch.", float64(r.Rebalance.Missing)},
		{"store_surplus_copies", "Copies that the node has yet to drop.", float64(r.Rebalance.Surplus)},
		{"store_damaged_copies_total", "Copies that were found damaged.", float64(r.DamagedChunks)},
		{"store_lost_chunks", "Chunks that the node needs and no node has.", float64(lost)},
		{"cache_used_bytes", "Bytes in the node cache.", float64(r.CacheBytes)},
		{"room_bytes", "Bytes that guests can still write.", float64(r.RoomBytes)},
		{"boots_total", "Boots that ended with a Ready instance.", float64(b.Count)},
		{"boot_seconds_total", "Time that they took.", b.Duration.Seconds()},
		{"boot_prefetched_total", "Chunks that were fetched ahead for them, read or not.", float64(b.Prefetched)},
		{"boot_hits_total", "Chunks that they read and that had been prefetched.", float64(b.Hits)},
		{"boot_on_demand_total", "Chunks that they waited for.", float64(b.OnDemand)},
		{"boot_local_total", "Chunks that they found on the node.", float64(b.Local)},
		{"failed_fetches_total", "Fetches that failed a guest's read.", float64(r.FailedFetches)},
		{"troubles", "Pieces of background work that keep failing.", float64(len(r.Troubles))},
		{"damaged_volumes", "Volumes that cannot be opened, or have ranges that cannot be read.", float64(damaged)},
		{"fetched_bytes_total", "Compressed bytes that volumes drew from peers.", float64(r.FetchedBytes)},
		{"object_store_requests_total", "Requests to the pool's bucket.", float64(r.ObjectStore.Requests)},
		{"object_store_failed_requests_total", "Those that failed.", float64(r.ObjectStore.FailedRequests)},
		{"object_store_read_bytes_total", "Bytes read from the bucket.", float64(r.ObjectStore.ReadBytes)},
		{"object_store_written_bytes_total", "Bytes written to the bucket.", float64(r.ObjectStore.WrittenBytes)},
		{"object_store_failing", "1 while the agent's requests to the bucket keep failing.", failing},
		{"object_store_pending_uploads", "Images that the agent has yet to put in the bucket.", float64(pending)},
		{"volumes", "Volumes on the node.", float64(len(r.Volumes))},
	}
}

func (m metric) desc() *prometheus.Desc {
	return prometheus.NewDesc("paceline_"+m.name, m.help, nil, nil)
}

type collector func() (Agent, bool)

func (collector) Describe(descs chan<- *prometheus.Desc) {
	for _, m := range metricsOf(pool.Report{}) {
		descs <- m.desc()
	}
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	a, open := c()
	if !open {
		return
	}
	for _, m := range metricsOf(a.Report()) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(m.name, "_total") {
			kind = prometheus.CounterValue
		}
		metrics <- prometheus.MustNewConstMetric(m.desc(), kind, m.value)
	}
}
