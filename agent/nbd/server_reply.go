package nbd

import (
	"net"
	"runtime"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

// Bounds on the memory in payloads. A connection has ownBuffered, or one request of any size, whatever the others do,
// so a client that is stuck can slow the rest down but not stop them. All beyond that comes out of sharedBuffered.
const (
	ownBuffered    = 512 << 10
	maxBuffered    = maxPayload // of one connection; the largest request just fits
	sharedBuffered = 2 * maxBuffered
)

// job is a request from its arrival until its reply is written.
type job struct {
	request
	refusal error           // why the request does not go to the device
	data    *bufpool.Buffer // nil if neither request nor reply has a payload
	header  []byte          // of the reply
	payload []byte          // of the reply; part of data
	lent    [][]byte        // the payload of a read, in place of data

	cost     int  // the memory that it was admitted with
	borrowed bool // from what the connections share
}

// encodeReply answers with one message, so a read is never fragmented.
func (j *job) encodeReply(structured bool, err error) {
	var code uint32
	if err != nil {
		code, j.payload, j.lent = codeOf(err), nil, nil
	}
	switch {
	case structured && err != nil:
		message := wireText(err.Error())
		j.startChunk(chunkError, 6+len(message))
		j.header = append(be.AppendUint16(be.AppendUint32(j.header, code), uint16(len(message))), message...)
	case structured && j.command == cmdRead && j.length == 0:
		j.startChunk(chunkNone, 0)
	case structured && j.command == cmdRead:
		j.startChunk(chunkData, 8+int(j.length))
		j.header = be.AppendUint64(j.header, j.offset)
	case structured && j.command == cmdBlockStatus:
		j.startChunk(chunkBlockStatus, 4+len(j.payload))
		j.header = be.AppendUint32(j.header, allocationID)
	default:
		j.header = be.AppendUint64(be.AppendUint32(be.AppendUint32(j.header, magicSimpleReply), code), j.cookie)
	}
}

func (j *job) startChunk(kind chunkType, length int) {
	j.header = be.AppendUint16(be.AppendUint16(be.AppendUint32(j.header, magicChunk), flagDone), uint16(kind))
	j.header = be.AppendUint32(be.AppendUint64(j.header, j.cookie), uint32(length))
}

// outbox bounds the jobs of a connection and writes their replies. It has no goroutine: whoever finds nobody
// writing becomes the writer, and takes along in one system call the replies that others leave meanwhile.
type outbox struct {
	conn   net.Conn
	drop   func()
	shared *semaphore.Weighted
	held   int // bytes in the replies that the reader has held since its last flush; the reader's own

	mu       sync.Mutex
	room     sync.Cond // a job was retired
	jobs     int       // admitted and not retired
	buffered int       // bytes that they hold
	spare    []*job
	ready    []*job
	writing  bool

	// These belong to the writer.
	batch  []*job
	vector vector
	failed bool // a reply was cut short, so nothing may follow it
}

func newOutbox(conn net.Conn, drop func(), shared *semaphore.Weighted) *outbox {
	o := &outbox{conn: conn, drop: drop, shared: shared}
	o.room.L = &o.mu
	return o
}

// admit waits until the connection may hold one more job, with a payload of the given size. So a client that does not
// take its replies is no longer read from.
func (o *outbox) admit(size int) *job {
	o.mu.Lock()
	defer o.mu.Unlock()
	cost := bufpool.Cost(size)
	borrowed, ok := o.reserve(cost)
	for ; !ok; borrowed, ok = o.reserve(cost) {
		if len(o.ready) > 0 && !o.writing {
			o.drain(false)
		} else {
			o.room.Wait()
		}
	}
	o.jobs++
	o.buffered += cost
	var j *job
	if last := len(o.spare) - 1; last >= 0 {
		j, o.spare = o.spare[last], o.spare[:last]
	} else {
		j = new(job)
	}
	j.cost, j.borrowed = cost, borrowed
	return j
}

// reserve needs mu. It fails only while the connection has jobs, whose end is the time to try again.
func (o *outbox) reserve(cost int) (borrowed, ok bool) {
	switch {
	case o.jobs == maxInFlight || o.buffered+cost > maxBuffered:
		return false, false
	case cost == 0 || o.buffered == 0 || o.buffered+cost <= ownBuffered:
		return false, true
	}
	return true, o.shared.TryAcquire(int64(cost))
}

// send writes j's reply, or leaves it to the present writer. If more is set, other workers are about to run, and get
// one turn to add their replies first.
func (o *outbox) send(j *job, more bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ready = append(o.ready, j)
	o.drain(more)
}

// hold is send for the reader, which may have more replies to add. It must call flush before it waits for anything.
func (o *outbox) hold(j *job) {
	o.held += j.cost
	o.mu.Lock()
	o.ready = append(o.ready, j)
	o.mu.Unlock()
	if o.held >= maxDirect {
		o.flush()
	}
}

func (o *outbox) flush() {
	if o.held == 0 {
		return
	}
	o.held = 0
	o.mu.Lock()
	defer o.mu.Unlock()
	o.drain(false)
}

// drain writes the replies that are ready, unless somebody else is at it. It needs mu, and lets go of it meanwhile.
func (o *outbox) drain(yield bool) {
	if o.writing {
		return
	}
	o.writing = true
	if yield {
		o.mu.Unlock()
		runtime.Gosched()
		o.mu.Lock()
	}
	for len(o.ready) > 0 {
		o.batch, o.ready = o.ready, o.batch[:0]
		o.mu.Unlock()
		o.write()
		o.mu.Lock()
		for _, sent := range o.batch {
			o.retire(sent)
		}
	}
	o.writing = false
}

func (o *outbox) write() {
	if o.failed {
		return
	}
	for _, j := range o.batch {
		o.vector.add(j.header)
		o.vector.add(j.payload)
		for _, part := range j.lent {
			o.vector.add(part)
		}
	}
	if o.vector.writeTo(o.conn) != nil {
		o.failed = true
		o.drop()
	}
}

// discard ends a job without a reply.
func (o *outbox) discard(j *job) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.retire(j)
}

// retire needs mu.
func (o *outbox) retire(j *job) {
	o.jobs--
	o.buffered -= j.cost
	if j.borrowed {
		o.shared.Release(int64(j.cost))
	}
	if j.data != nil {
		j.data.Release()
	}
	clear(j.lent)
	*j = job{header: j.header[:0], lent: j.lent[:0]}
	o.spare = append(o.spare, j)
	o.room.Signal()
}
