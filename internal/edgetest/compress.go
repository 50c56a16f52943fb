package edgetest

import (
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// BrowserEncodings is what a current browser sends over HTTPS.
const BrowserEncodings = "Accept-Encoding: gzip, deflate, br, zstd"

// The engine leaves a smaller body as it is.
const smallestCompressed = 1024

// compressor returns the writer for a body that is compressed as the engine would for r, and sets
// Content-Encoding. It returns nil for a body that stays as it is. The engine has br switched off.
func compressor(w http.ResponseWriter, r *http.Request, size int) io.WriteCloser {
	isJSON := strings.Contains(w.Header().Get("Content-Type"), "json")
	if size < smallestCompressed || !isJSON || w.Header()["Content-Encoding"] != nil {
		return nil
	}
	switch accepted := strings.Join(r.Header["Accept-Encoding"], ","); {
	case strings.Contains(accepted, "zstd"):
		w.Header().Set("Content-Encoding", "zstd")
		writer, _ := zstd.NewWriter(w) // fails only for options
		return writer
	case strings.Contains(accepted, "gzip"), strings.Contains(accepted, "*"):
		w.Header().Set("Content-Encoding", "gzip")
		return gzip.NewWriter(w)
	case strings.Contains(accepted, "deflate"):
		w.Header().Set("Content-Encoding", "deflate")
		return zlib.NewWriter(w)
	default:
		return nil
	}
}
