package nbd

import (
	"net"
	"runtime"
	"sync"
)

// maxBuffered bounds the memory in the payloads of one connection. The largest request just fits.
const maxBuffered = maxPayload

// job is a request from its arrival until its reply is written.
type job struct {
	request
	refusal error   // why the request does not go to the device
	data    *buffer // nil if neither request nor reply has a payload
	header  []byte  // of the reply
	payload []byte  // of the reply; part of data
}

// encodeReply answers with one message, so a read is never fragmented.
func (j *job) encodeReply(structured bool, err error) {
	var code uint32
	if err != nil {
		code, j.payload = codeOf(err), nil
	}
	switch {
	case structured && err != nil:
		message := wireText(err.Error())
		j.startChunk(chunkError, 6+len(message))
		j.header = append(be.AppendUint16(be.AppendUint32(j.header, code), uint16(len(message))), message...)
	case structured && j.command == cmdRead && j.length == 0:
		j.startChunk(chunkNone, 0)
	case structured && j.command == cmdRead:
		j.startChunk(chunkData, 8+len(j.payload))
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

// outbox bounds the jobs of a connection and writes their replies. It has no goroutine: the worker that finds nobody
// writing becomes the writer, and takes along in one system call the replies that others leave meanwhile.
type outbox struct {
	conn net.Conn
	drop func()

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

func newOutbox(conn net.Conn, drop func()) *outbox {
	o := &outbox{conn: conn, drop: drop}
	o.room.L = &o.mu
	return o
}

// admit waits until the connection may hold one more job, with a buffer of the given size. So a client that does not
// take its replies is no longer read from.
func (o *outbox) admit(size int) *job {
	o.mu.Lock()
	for o.jobs == maxInFlight || o.buffered+bufferCost(size) > maxBuffered {
		o.room.Wait()
	}
	o.jobs++
	o.buffered += bufferCost(size)
	var j *job
	if last := len(o.spare) - 1; last >= 0 {
		j, o.spare = o.spare[last], o.spare[:last]
	} else {
		j = new(job)
	}
	o.mu.Unlock()
	if size > 0 {
		j.data = newBuffer(size)
	}
	return j
}

// send writes j's reply, or leaves it to the present writer. If more is set, other workers are about to run, and get
// one turn to add their replies first.
func (o *outbox) send(j *job, more bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ready = append(o.ready, j)
	if o.writing {
		return
	}
	o.writing = true
	if more {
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
	if j.data != nil {
		o.buffered -= cap(j.data.bytes)
		j.data.release()
	}
	*j = job{header: j.header[:0]}
	o.spare = append(o.spare, j)
	o.room.Signal()
}
