package poolhttp_test

import (
	"log"
	"net/http"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/poolhttp"
)

var pool *connectionpool.ConnectionPool

func ExampleHandler() {
	admin := http.NewServeMux()
	admin.Handle("/debug/pool", poolhttp.Handler(pool))
	log.Fatal(http.ListenAndServe("localhost:6060", admin))
}
