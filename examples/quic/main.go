// Command quic echoes a line over quic-go, with each packet on two routes.
//
//	quic -listen :4242
//	quic alice.nira.test 4242
package main

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"io"
	"log"
	"math/big"
	"net"
	"os"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/hostagent"
)

const protocol = "echo"

func main() {
	listen := flag.String("listen", "", "serve at this address")
	flag.Parse()
	if *listen != "" {
		log.Fatal(serve(context.Background(), *listen))
	} else if err := call(context.Background(), flag.Arg(0), flag.Arg(1)); err != nil {
		log.Fatal(err)
	}
}

func call(ctx context.Context, name, port string) error {
	var agent hostagent.Client
	addr, err := agent.Resolve(ctx, name)
	if err != nil {
		return err
	}
	server, err := net.ResolveUDPAddr("udp6", net.JoinHostPort(addr.String(), port))
	if err != nil {
		return err
	}
	socket, err := agent.ListenPacket(ctx, ":0", hostagent.Policy{Redundant: true})
	if err != nil {
		return err
	}
	defer socket.Close()
	// A real program would check the server's certificate.
	conn, err := quic.Dial(ctx, socket, server, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{protocol}}, nil)
	if err != nil {
		return err
	}
	stream, err := conn.OpenStream()
	if err != nil {
		return err
	}
	fmt.Fprintln(stream, "hello over two routes")
	_ = stream.Close() // only our direction
	if _, err := io.Copy(os.Stdout, stream); err != nil {
		return err
	}
	return conn.CloseWithError(0, "")
}

func serve(ctx context.Context, address string) error {
	socket, err := hostagent.Client{}.ListenPacket(ctx, address, hostagent.Policy{})
	if err != nil {
		return err
	}
	public, key, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(nil, template, template, public, key)
	if err != nil {
		return err
	}
	listener, err := quic.Listen(socket, &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}}, NextProtos: []string{protocol}}, nil)
	if err != nil {
		return err
	}
	for fmt.Println("listening"); ; {
		conn, err := listener.Accept(ctx)
		if err != nil {
			return err
		}
		go func() {
			if stream, err := conn.AcceptStream(ctx); err == nil {
				_, _ = io.Copy(stream, stream)
				_ = stream.Close()
			}
		}()
	}
}
