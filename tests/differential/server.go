// The Go server of the differential tests: `server ADDRESS`. Its routes are those of server.mjs.
package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"time"
)

func number(request *http.Request, name string, otherwise int) int {
	if value, err := strconv.Atoi(request.URL.Query().Get(name)); err == nil {
		return value
	}
	return otherwise
}

func main() {
	content, err := os.ReadFile("content")
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("/bytes", func(response http.ResponseWriter, request *http.Request) {
		rest, piece := content[:number(request, "size", 0)], number(request, "piece", 65536)
		if request.URL.Query().Has("length") {
			response.Header().Set("Content-Length", strconv.Itoa(len(rest)))
		}
		if coding := request.URL.Query().Get("coding"); coding != "" {
			response.Header().Set("Content-Encoding", coding)
		}
		response.WriteHeader(number(request, "status", 200))
		for ; len(rest) > piece; rest = rest[piece:] {
			response.Write(rest[:piece])
			response.(http.Flusher).Flush()
		}
		response.Write(rest)
	})
	http.HandleFunc("/echo/", func(response http.ResponseWriter, request *http.Request) {
		digest := sha256.New()
		length, _ := io.Copy(digest, request.Body)
		target, _ := url.PathUnescape(request.RequestURI)
		response.Header().Set("X-Seen", fmt.Sprintf("%s %s %d %x", request.Method, target, length, digest.Sum(nil)))
	})
	http.HandleFunc("/refuse", func(response http.ResponseWriter, _ *http.Request) {
		http.Error(response, "too large", http.StatusRequestEntityTooLarge)
	})
	http.HandleFunc("/cut", func(response http.ResponseWriter, _ *http.Request) {
		response.Write(content[:5000])
		response.(http.Flusher).Flush()
		time.Sleep(200 * time.Millisecond)
		panic(http.ErrAbortHandler)
	})
	server := http.Server{Addr: os.Args[1] + ":443", ErrorLog: log.New(io.Discard, "", 0)}
	log.Fatal(server.ListenAndServeTLS("cert.pem", "key.pem"))
}
