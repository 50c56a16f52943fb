package check

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

// answerWithLoopback is a DNS server on a stream, for which every name has both loopback addresses.
func answerWithLoopback(conn net.Conn) {
	defer conn.Close()
	var size uint16
	var message dnsmessage.Message
	_ = binary.Read(conn, binary.BigEndian, &size)
	query, _ := io.ReadAll(io.LimitReader(conn, int64(size)))
	if message.Unpack(query) != nil {
		return
	}
	question := message.Questions[0]
	var address dnsmessage.ResourceBody = &dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}}
	if question.Type == dnsmessage.TypeAAAA {
		address = &dnsmessage.AAAAResource{AAAA: netip.IPv6Loopback().As16()}
	}
	message.Response = true
	message.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: question.Name, Class: question.Class}, Body: address}}
	reply, _ := message.Pack()
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
}

func TestCheckPrefersTheIPVersionOfClientIP(t *testing.T) {
	usual := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = usual })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go answerWithLoopback(server)
		return client, nil
	}}
	port := "0"
	for _, host := range []string{"127.0.0.1", "::1"} {
		listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
		if err != nil {
			t.Skip(err)
		}
		_, port, _ = net.SplitHostPort(listener.Addr().String())
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintf(w, `{"data":%q}`, host) })}
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { _ = server.Close() })
	}
	for _, c := range []struct{ host, own, want string }{
		{"edge.test", "198.51.100.5", "127.0.0.1"},
		{"edge.test", "2001:db8::5", "::1"},
		{"127.0.0.1", "2001:db8::5", "127.0.0.1"},
		{"[::1]", "198.51.100.5", "::1"},
	} {
		checker, err := newChecker(Options{
			Edge: "http://" + c.host + ":" + port, Engine: "http://127.0.0.1:1", AdminToken: "token", Timeout: time.Minute, ClientIP: &c.own,
		})
		if err != nil {
			t.Fatal(err)
		}
		var reached string
		if err := checker.edge.Call(t.Context(), "{}", nil, nil, &reached); err != nil || reached != c.want {
			t.Errorf("%v: reached %q, %v", c, reached, err)
		}
	}
}
