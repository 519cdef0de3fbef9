// Package poolhttp serves a page that shows who holds a pool's connections, who
// waits, and whose dials fail.
package poolhttp

import (
	_ "embed" // for the page
	"encoding/json"
	"html/template"
	"net/http"
	"strings"

	"github.com/connectionpool/connectionpool"
)

//go:embed page.html
var pageSource string

var page = template.Must(template.New("page").Parse(pageSource))

// Handler returns a read-only page for p, which can be mounted at any path. It
// refreshes itself, and loads nothing else. With ?format=json, or a request that
// accepts application/json, it gives the same as JSON, where times are in seconds.
//
// The page names tenants and lines of code, so serve it only to operators, as you
// would net/http/pprof. It shows no password and nothing of a statement.
func Handler(p *connectionpool.ConnectionPool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header, query := w.Header(), r.URL.Query()
		header.Set("Cache-Control", "no-store")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:")
		switch format := query.Get("format"); {
		case p == nil:
			http.Error(w, "poolhttp: the pool is nil", http.StatusInternalServerError)
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			header.Set("Allow", "GET, HEAD")
			http.Error(w, "poolhttp: the page is read-only", http.StatusMethodNotAllowed)
		case format == "json", format == "" && strings.Contains(r.Header.Get("Accept"), "application/json"):
			header.Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(look(p)) // it fails only if the client has gone
		case format == "", format == "html":
			header.Set("Content-Type", "text/html; charset=utf-8")
			_ = page.Execute(w, struct {
				report
				Paused bool
			}{look(p), query.Has("paused")})
		default:
			http.Error(w, "poolhttp: the format must be html or json", http.StatusBadRequest)
		}
	})
}
