package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net/http"

	"github.com/connectionpool/connectionpool"
)

// tenants stands in for a directory of customers. A real service would also
// check that the caller may act for the tenant.
var tenants = map[string]connectionpool.Details{
	"acme":    {Database: "acme"},
	"globex":  {Database: "globex"},
	"initech": {Database: "initech"},
}

// A service depends on Querier, so its tests can use mocks.NewMockQuerier.
type service struct{ db connectionpool.Querier }

func newService(db connectionpool.Querier) http.Handler {
	s, mux := service{db}, http.NewServeMux()
	mux.Handle("POST /{tenant}/notes", handler(s.add))
	mux.Handle("GET /{tenant}/notes", handler(s.list))
	return mux
}

// A handler serves one tenant.
type handler func(http.ResponseWriter, *http.Request, connectionpool.Details) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	tenant, ok := tenants[r.PathValue("tenant")]
	if !ok {
		http.Error(w, "no such tenant", http.StatusNotFound)
		return
	}
	ctx := context.WithValue(r.Context(), connectionpool.ContextRequestID, r.Header.Get("X-Request-Id"))
	switch err := h(w, r.WithContext(ctx), tenant); {
	case err == nil:
	case errors.Is(err, connectionpool.ErrAcquireTimeout), errors.Is(err, connectionpool.ErrPoolExhausted):
		w.Header().Set("Retry-After", "1")
		http.Error(w, "busy", http.StatusServiceUnavailable)
	default:
		log.Print(err)
		http.Error(w, "internal error", http.StatusInternalServerError)
	}
}

func (s service) add(w http.ResponseWriter, r *http.Request, t connectionpool.Details) error {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<16))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return nil
	}
	if _, err := s.db.Exec(r.Context(), t.Auth, t.Database, "INSERT INTO notes VALUES (?)", string(text)); err != nil {
		return err
	}
	w.WriteHeader(http.StatusCreated)
	return nil
}

func (s service) list(w http.ResponseWriter, r *http.Request, t connectionpool.Details) error {
	rows, err := s.db.Query(r.Context(), t.Auth, t.Database, "SELECT text FROM notes")
	if err != nil {
		return err
	}
	defer rows.Close()
	notes := []string{}
	for rows.Next() {
		var note string
		if err := rows.Scan(&note); err != nil {
			return err
		}
		notes = append(notes, note)
	}
	if err := rows.Err(); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(notes)
}
