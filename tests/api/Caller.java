import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;
import java.util.Collections;
import java.util.List;

/** Reports requests to the cache at the URL args[0], and prints each answer. */
class Caller {
    public static void main(String[] args) throws Exception {
        String one = "{\"key\": \"a-long-enough-key\"}";
        String many = "{\"keys\": " + Collections.nCopies(10_000, "\"a-long-enough-key\"") + "}";
        var chunks = BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(one.getBytes()));
        var client = HttpClient.newHttpClient();
        for (var call : List.of(
                to(args[0] + "/requests").POST(BodyPublishers.ofString(one)),
                to(args[0] + "/requests").POST(chunks),
                to(args[0] + "/requests").POST(BodyPublishers.ofString(one)).expectContinue(true),
                to(args[0] + "/batch").POST(BodyPublishers.ofString(many)))) {
            System.out.println(client.send(call.build(), BodyHandlers.ofString()).body());
        }
    }

    static HttpRequest.Builder to(String url) {
        return HttpRequest.newBuilder(URI.create(url)).header("Content-Type", "application/json");
    }
}
