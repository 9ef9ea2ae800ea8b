// The server and the client of the benchmarks for decrypted traffic: `transfers serve`, or `transfers KIND VERSION COUNT`.
package main

import (
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"math/rand"
	"net/http"
	"os"
	"sort"
	"strconv"
	"sync"
	"time"
)

const (
	transferBytes = 100_000_000
	eventBytes    = 40
	eventInterval = 100 * time.Millisecond
	eventCount    = 60
	// The first events of each stream compete with the handshakes of the others.
	warmUpEvents = 20
)

type zeros struct{}

func (zeros) Read(buffer []byte) (int, error) { return len(buffer), nil }

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func serve() {
	http.HandleFunc("/download", func(response http.ResponseWriter, _ *http.Request) {
		io.CopyN(response, zeros{}, transferBytes)
	})
	http.HandleFunc("/upload", func(_ http.ResponseWriter, request *http.Request) { io.Copy(io.Discard, request.Body) })
	// Each event starts with the time at which it was sent.
	http.HandleFunc("/events", func(response http.ResponseWriter, _ *http.Request) {
		response.(http.Flusher).Flush()
		event := make([]byte, eventBytes)
		for index := 0; index < eventCount; index++ {
			time.Sleep(time.Duration(rand.Int63n(int64(2 * eventInterval))))
			binary.BigEndian.PutUint64(event, uint64(time.Now().UnixNano()))
			response.Write(event)
			response.(http.Flusher).Flush()
		}
	})
	server := http.Server{Addr: ":443", ErrorLog: log.New(io.Discard, "", 0)}
	log.Fatal(server.ListenAndServeTLS("cert.pem", "key.pem"))
}

func newClient() *http.Client {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	if transport.ForceAttemptHTTP2 = os.Args[2] == "2"; !transport.ForceAttemptHTTP2 {
		transport.TLSClientConfig = nil
	}
	return &http.Client{Transport: transport, Timeout: time.Minute}
}

// Returns the rate in MB/s. The time includes opening the connection, unless there are other connections beside it.
func transfer(kind string, others int) float64 {
	client := newClient()
	if others > 0 {
		for index := 0; index < others; index++ {
			must(newClient().Get("https://remote.test/upload"))
		}
		for index := 0; index < 4; index++ {
			defer must(client.Get("https://remote.test/download")).Body.Close()
		}
		time.Sleep(2 * time.Second)
	}
	started := time.Now()
	if kind == "upload" {
		must(client.Post("https://remote.test/upload", "", io.LimitReader(zeros{}, transferBytes)))
	} else {
		must(io.CopyN(io.Discard, must(client.Get("https://remote.test/download")).Body, transferBytes))
	}
	return transferBytes / 1e6 / time.Since(started).Seconds()
}

// Returns the 99th percentile of an event's delay between the server and this client, in ms.
func events(streams int) float64 {
	client, delays := newClient(), []float64{}
	var all sync.WaitGroup
	var lock sync.Mutex
	for stream := 0; stream < streams; stream++ {
		body := must(client.Get("https://other.test/events")).Body
		all.Add(1)
		go func() {
			defer all.Done()
			event := make([]byte, eventBytes)
			for index := 0; index < eventCount; index++ {
				must(io.ReadFull(body, event))
				delay := time.Now().UnixNano() - int64(binary.BigEndian.Uint64(event))
				if index >= warmUpEvents {
					lock.Lock()
					delays = append(delays, float64(delay)/1e6)
					lock.Unlock()
				}
			}
		}()
	}
	all.Wait()
	sort.Float64s(delays)
	return delays[len(delays)*99/100]
}

func main() {
	switch kind := os.Args[1]; kind {
	case "serve":
		serve()
	case "events":
		fmt.Println(events(must(strconv.Atoi(os.Args[3]))))
	default:
		fmt.Println(transfer(kind, must(strconv.Atoi(os.Args[3]))))
	}
}
