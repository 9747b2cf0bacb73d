// Command http fetches a URL with net/http, by routes that avoid a domain; or
// serves one, to clients whose routes do.
//
//	http -avoid R1 -listen :8080
//	http -avoid R2 http://alice.nira.test:8080/
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent"
)

func main() {
	avoid := flag.String("avoid", "", "a domain that no packet may cross")
	listen := flag.String("listen", "", "serve at this address")
	flag.Parse()
	var policy hostagent.Policy
	if *avoid != "" {
		policy.Avoid.Domains = addressing.Path{addressing.Domain(*avoid)}
	}
	if *listen != "" {
		log.Fatal(serve(*listen, policy))
	} else if err := fetch(flag.Arg(0), policy); err != nil {
		log.Fatal(err)
	}
}

func serve(address string, policy hostagent.Policy) error {
	listener, err := hostagent.Client{}.Listen(context.Background(), address, policy)
	if err != nil {
		return err
	}
	fmt.Println("listening")
	hello := func(w http.ResponseWriter, r *http.Request) { fmt.Fprintln(w, "hello,", r.RemoteAddr) }
	return (&http.Server{Handler: http.HandlerFunc(hello), ReadHeaderTimeout: time.Minute}).Serve(listener)
}

func fetch(url string, policy hostagent.Policy) error {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		return hostagent.Client{}.Dial(ctx, network, address, policy)
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial}, Timeout: 30 * time.Second}
	response, err := client.Get(url)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(os.Stdout, response.Body)
	return err
}
