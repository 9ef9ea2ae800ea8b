// Runs a file of scenarios with Go: `client HOST VERSION PLAN`. tests/tests/sidecar/differential/plan.rs has the format.
package main

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"
)

type scenario struct {
	name, method, target, manner string
	upload, copies               int
}

var (
	content []byte
	client  http.Client
)

func (s scenario) send() (*http.Response, error) {
	request, err := http.NewRequest(s.method, "https://"+os.Args[1]+s.target, bytes.NewReader(content[:s.upload]))
	if err != nil {
		log.Fatal(err)
	}
	if s.manner == "chunked" {
		request.ContentLength = -1
	} else if s.manner == "expect" {
		request.Header.Set("Expect", "100-continue")
	}
	return client.Do(request)
}

func (s scenario) report() {
	outcome, digest := "failed", sha256.New()
	response, err := s.send()
	if err == nil {
		defer response.Body.Close()
		if s.manner == "late" {
			time.Sleep(500 * time.Millisecond)
		}
		if _, err = io.Copy(digest, response.Body); err == nil {
			version := strings.TrimSuffix(strings.TrimPrefix(response.Proto, "HTTP/"), ".0")
			outcome = fmt.Sprintf("%s %d [%s] %x", version, response.StatusCode, response.Header.Get("X-Seen"), digest.Sum(nil))
		}
	}
	if os.IsTimeout(err) {
		outcome = "hung"
	}
	fmt.Printf("%s: %s\n", s.name, outcome)
}

func (s scenario) run() {
	if s.manner == "unread" {
		for index := 0; index < s.copies; index++ {
			response, err := s.send()
			if err != nil {
				log.Fatal(err)
			}
			defer response.Body.Close()
		}
		time.Sleep(500 * time.Millisecond)
		scenario{name: s.name, method: "GET", target: "/bytes?size=200000"}.report()
		return
	}
	// At most this many requests are in progress at once.
	turns, all := make(chan bool, 150), sync.WaitGroup{}
	for index := 0; index < s.copies; index++ {
		turns <- true
		all.Add(1)
		go func() { s.report(); <-turns; all.Done() }()
	}
	all.Wait()
}

func main() {
	content, _ = os.ReadFile("content")
	// Without this flag, a transport with a dialer of its own speaks only HTTP/1.1.
	transport := http.DefaultTransport.(*http.Transport).Clone()
	if transport.ForceAttemptHTTP2 = os.Args[2] == "2"; !transport.ForceAttemptHTTP2 {
		transport.TLSClientConfig = nil
	}
	transport.ExpectContinueTimeout, transport.TLSHandshakeTimeout = time.Minute, time.Minute
	client = http.Client{Transport: transport, Timeout: time.Minute}
	plan, _ := os.ReadFile(os.Args[3])
	for _, line := range strings.Split(strings.TrimSpace(string(plan)), "\n") {
		var s scenario
		if _, err := fmt.Sscan(line, &s.name, &s.method, &s.target, &s.upload, &s.manner, &s.copies); err != nil {
			log.Fatal(err)
		}
		s.run()
	}
}
